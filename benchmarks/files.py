"""Reading a Matrix Market file of 10 million entries"""

import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks.timing import Cases, Entrant, Rows, race
from jaxals import io


def matrix_market(scale: complex = 1, **style: Any) -> Rows:
    generator = np.random.default_rng(0)
    places = generator.integers(10**6, size=(2, 10**7))
    A = scipy.sparse.coo_array((scale * generator.normal(size=10**7), tuple(places)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.mtx"
        scipy.io.mmwrite(path, A, **style)
        with path.open("rb+") as file:
            os.fsync(file)  # or the system would write it out during the race
        peer = Entrant(lambda: scipy.io.mmread(path, spmatrix=False))
        rows = race(Entrant(lambda: io.load(path)), {"scipy.io.mmread": peer}, rounds=3)
    return [(*row[:-1], "") for row in rows]


def cases() -> Cases:
    yield "real, as mmwrite spells it", matrix_market
    yield "real, as 1.234567890123456e+02", partial(matrix_market, 100, precision=16)
    yield "complex", partial(matrix_market, 1 + 2j)
    yield "pattern", partial(matrix_market, field="pattern")
