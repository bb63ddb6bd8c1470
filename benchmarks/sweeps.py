"""Sweeps of ALS, with the peers on every core: time a step of one trajectory.

Over seeds alone, the aim is at most 1.5 times Numba at n = 100 and 1.2 times at n = 500"""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxals
from benchmarks import data, loops
from benchmarks.timing import Cases, Entrant, Rows, race
from jaxals import problems, sketches

RHOS = np.logspace(-2, 2, 32)
ALS = jaxals.als()
DS = np.tile(1 / RHOS, 32)


def sweeping(
    system: Any, steps: int, seeds: int = 32, rhos: np.ndarray = RHOS, method: jaxals.Method = ALS
) -> Entrant:
    run = partial(jaxals.sweep, method, system, jax.random.key(0), steps, seeds, {"rho": rhos})
    return Entrant(run, steps * seeds * len(rhos))


def dense(m: int, n: int, steps: int, method: jaxals.Method = ALS) -> Rows:
    A, b, _ = problems.gaussian(m, n)
    M, few = data.squared_norms(A), steps // 4
    square, other = np.ones((2, 1500, 1500))
    peers = {
        "Numba": Entrant(lambda: loops.sweep_rows(A, b, M, DS, few), few * len(DS)),
        "4n flops at NumPy's matrix-product rate": Entrant(
            lambda: square @ other, 2 * 1500**3 // (4 * n)
        ),
    }
    return race(sweeping(sketches.rows(A, b), steps, method=method), peers, rounds=3)


def seeds_only(m: int, n: int) -> Rows:
    A, b, _ = problems.gaussian(m, n)
    M, steps = data.squared_norms(A), 10**7 // n
    peer = Entrant(lambda: loops.sweep_rows(A, b, M, np.ones(64), steps), 64 * steps)
    return race(sweeping(sketches.rows(A, b), steps, 64, np.ones(1)), {"Numba": peer})


def sparse(m: int, n: int, steps: int = 10_000, method: jaxals.Method = ALS) -> Rows:
    A, b, _ = data.sparse(m, n)
    csr, M = (A.indptr, A.indices, A.data), data.squared_norms(A)
    peer = Entrant(lambda: loops.sweep_sparse(csr, n, b, M, DS, steps), steps * len(DS))
    return race(sweeping(sketches.rows(A, b), steps, method=method), {"Numba": peer}, rounds=3)


def blocks(m: int, n: int, size: int, steps: int = 1000) -> Rows:
    A, b, _ = problems.gaussian(m, n)
    Hs = np.array([loops.block_inverses(A, size, 1 / rho) for rho in RHOS])
    peer = Entrant(lambda: loops.sweep_blocks(A, b, Hs, DS, steps), steps * len(DS))
    return race(sweeping(sketches.row_blocks(A, b, size), steps), {"Numba": peer}, rounds=3)


def coordinates(n: int, steps: int = 10_000) -> Rows:
    A, b, _ = problems.positive_definite(n)
    peer = Entrant(lambda: loops.sweep_coordinates(A, b, DS, steps), steps * len(DS))
    return race(sweeping(sketches.coordinates(A, b), steps), {"Numba": peer}, rounds=3)


def columns(m: int, n: int, steps: int = 1500) -> Rows:
    A, b, _ = problems.gaussian(m, n)
    At = A.T.copy()
    Hs = np.array([loops.block_inverses(At, 1, 1 / rho) for rho in RHOS])
    peer = Entrant(lambda: loops.sweep_columns(At, b, Hs, DS, steps), steps * len(DS))
    return race(sweeping(sketches.columns(A, b), steps), {"Numba": peer}, rounds=3)


def cases() -> Cases:
    for m, n, steps in ((2000, 100, 20_000), (5000, 500, 10_000), (10000, 2000, 4000)):
        yield f"32 seeds x 32 rho, {m} x {n}", partial(dense, m, n, steps)
    for m, n in ((2000, 100), (5000, 500)):
        yield f"64 seeds only, {m} x {n}", partial(seeds_only, m, n)
    yield "32 x 32, sparse 20000 x 2000", partial(sparse, 20_000, 2000)
    yield "32 x 32, blocks of 20, 2000 x 100", partial(blocks, 2000, 100, 20)
    yield "32 x 32, coordinates, 400 x 400", partial(coordinates, 400)
    yield "32 x 32, columns, 2000 x 200", partial(columns, 2000, 200)
