"""Reading a file"""

import tempfile
from pathlib import Path

import scipy.io

from benchmarks import data
from benchmarks.timing import Cases, Entrant, Rows, race
from jaxals import io


def matrix_market() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.mtx"
        scipy.io.mmwrite(path, data.sparse(1_000_000, 1_000_000).A)
        peer = Entrant(lambda: scipy.io.mmread(path, spmatrix=False))
        rows = race(Entrant(lambda: io.load(path)), {"scipy.io.mmread": peer}, rounds=3)
    return [(*row[:-1], "") for row in rows]


def cases() -> Cases:
    yield "Matrix Market, 10 million entries", matrix_market
