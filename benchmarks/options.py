"""Other updates and options: time a step"""

from functools import partial

import jaxals
from benchmarks import data, loops
from benchmarks.timing import Cases, Entrant, Rows, race, running
from jaxals import methods, problems, sketches

STEPS = 500_000
ON_SPARSE_ROWS = {
    "point_saga": methods.point_saga(),
    "nesterov": methods.nesterov(1e-6, 50_000),
    "momentum 0.3": jaxals.ps(momentum=0.3),
    "adaptive momentum": jaxals.ps(momentum="adaptive"),
    "averages": jaxals.ps(average=0),
}


def against_plain(method: jaxals.Method, problem: problems.Problem) -> Rows:
    system = sketches.rows(problem.A, problem.b)
    return race(running(method, system, STEPS), {"PS": running(jaxals.ps(), system, STEPS)})


def saga(m: int, n: int, sparse: bool) -> Rows:
    A, b, _ = data.sparse(m, n, 12) if sparse else problems.gaussian(m, n)
    M = data.squared_norms(A)
    loop = partial(loops.point_saga, A)
    if sparse:
        loop = partial(loops.sparse_point_saga, (A.indptr, A.indices, A.data), n)
    peer = Entrant(lambda: loop(b, M, M.mean(), STEPS), STEPS)
    return race(running(methods.point_saga(), sketches.rows(A, b), STEPS), {"Numba": peer})


def cases() -> Cases:
    for name, method in ON_SPARSE_ROWS.items():
        yield (
            f"{name}, 50000 x 25000, 12 a row",
            lambda method=method: against_plain(method, data.sparse(50_000, 25_000, 12)),
        )
    bounded = jaxals.ps(bounds=(0, 1))
    yield (
        "bounds, tomography(48, 180)",
        lambda: against_plain(bounded, problems.tomography(48, 180)),
    )
    yield "point_saga, dense 3000 x 300", partial(saga, 3000, 300, False)
    yield "point_saga, sparse 50000 x 25000", partial(saga, 50_000, 25_000, True)
