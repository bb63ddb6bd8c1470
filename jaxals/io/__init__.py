"""Read A and b from Matrix Market, MATLAB, NumPy, LIBSVM and delimited text files."""

from jaxals.io._load import load, load_rhs

__all__ = ["load", "load_rhs"]
