"""One run of ALS Kaczmarz: time a step"""

from functools import partial

import kaczmarz

import jaxals
from benchmarks import data, loops
from benchmarks.timing import Cases, Entrant, Rows, race, running
from jaxals import metrics, problems, sampling, sketches

ALS = jaxals.als()


def dense(m: int, n: int, method: jaxals.Method = ALS) -> Rows:
    A, b, _ = problems.gaussian(m, n)
    M, steps = data.squared_norms(A), 10**8 // n
    peers = {"Numba": Entrant(lambda: loops.rows(A, b, M, 1.0, steps), steps)}
    if n == 100:
        solver = partial(kaczmarz.UniformRandom.solve, A, b, tol=None, maxiter=5000)
        peers["kaczmarz-algorithms"] = Entrant(solver, 5000)
    return race(running(method, sketches.rows(A, b), steps), peers)


def sparse(m: int, n: int, method: jaxals.Method = ALS) -> Rows:
    A, b, _ = data.sparse(m, n)
    csr, M, steps = (A.indptr, A.indices, A.data), data.squared_norms(A), 10**6
    peer = Entrant(lambda: loops.sparse_rows(csr, n, b, M, 1.0, steps), steps)
    return race(running(method, sketches.rows(A, b), steps), {"Numba": peer})


def greedy() -> Rows:
    A, b, _ = problems.gaussian(2000, 100)
    ours = running(jaxals.als(sampler=sampling.greedy()), sketches.rows(A, b), 10_000)
    peer = Entrant(lambda: kaczmarz.MaxDistance.solve(A, b, tol=None, maxiter=2000), 2000)
    return race(ours, {"kaczmarz-algorithms": peer})


def recording(m: int, n: int) -> Rows:
    A, b, x = problems.gaussian(m, n)
    plain = partial(running, jaxals.als(), sketches.rows(A, b), 10**8 // n)
    return race(plain(every=100, record=metrics.error(x)), {"no record": plain()})


def cases() -> Cases:
    for m, n in ((2000, 100), (5000, 500), (20000, 2000)):
        yield f"dense {m} x {n}", partial(dense, m, n)
    for m, n in ((20_000, 2000), (1_000_000, 100_000)):
        yield f"sparse {m} x {n}, 10 a row", partial(sparse, m, n)
    yield "greedy over all rows, 2000 x 100", greedy
    for m, n in ((2000, 100), (5000, 500)):
        yield f"error every 100 steps, {m} x {n}", partial(recording, m, n)
