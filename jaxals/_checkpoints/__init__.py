"""Partial results on disk, and the digests that tell whether they belong to a call."""
