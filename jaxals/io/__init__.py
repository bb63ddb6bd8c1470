"""Read A and b from the files that users have."""

from jaxals.io._load import load

__all__ = ["load"]
