"""Read A and b from the files that users have; save and restore states and sweep results."""

from jaxals.io._load import load, load_rhs
from jaxals.io._result_tables import table, write_csv
from jaxals.io._saving import describe, restore, save

__all__ = ["describe", "load", "load_rhs", "restore", "save", "table", "write_csv"]
