"""Randomized sketching solvers for Ax = b."""
