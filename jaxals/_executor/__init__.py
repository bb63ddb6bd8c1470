"""Batches of runs in tasks, on any devices: what `sweep` and `study` are front ends of."""
