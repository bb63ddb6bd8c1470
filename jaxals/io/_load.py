"""The public readers."""

import logging
import os
from pathlib import Path

import numpy as np

from jaxals.io._market import read_market
from jaxals.io._source import MAX_BYTES, Matrix, Options, Source


def load(path: str | os.PathLike[str]) -> tuple[Matrix, np.ndarray | None]:
    """Read a Matrix Market file, and the `NAME_b.mtx` beside it if there is one."""
    options = Options(report=logging.getLogger("jaxals.io").warning, max_bytes=MAX_BYTES)
    file = Path(path)
    A = read_market(Source(file, str(file), options))
    rhs = file.with_name(f"{file.stem}_b.mtx")
    return A, read_market(Source(rhs, str(rhs), options)).squeeze() if rhs.exists() else None
