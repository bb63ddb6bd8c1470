"""Growth: jaxals at ten times the size, against itself"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxals
from benchmarks import data
from benchmarks.timing import Cases, Entrant, Rows, race, running
from jaxals import metrics, problems, sampling, sketches


def more_rows(family: Callable[..., Any], sampler: Any, steps: int) -> Rows:
    large, small = (
        running(jaxals.als(sampler=sampler), family(*problems.gaussian(m, 100)[:2]), steps)
        for m in (20_000, 2000)
    )
    return race(large, {"2000 rows": small}, rounds=3)


def more_work(what: str) -> Rows:
    A, b, x = problems.gaussian(2000, 100)
    system, error, key = sketches.rows(A, b), metrics.error(x), jax.random.key(0)

    def entrant(times: int) -> Entrant:
        if what == "seeds":
            return Entrant(lambda: jaxals.sweep(jaxals.als(), system, key, 50_000, 8 * times))
        record = error if what == "records" else None
        return Entrant(running(jaxals.als(), system, 200_000 * times, record=record).function)

    return race(entrant(10), {"a tenth of them": entrant(1)}, rounds=3)


def one_dense_row() -> Rows:
    A = data.sparse(100_000, 100_000).A
    with_row = scipy.sparse.vstack([A, scipy.sparse.csr_array(np.ones((1, 100_000)))])
    ours, peer = (
        running(jaxals.als(), sketches.rows(*problems.planted(M)[:2]), 10**6) for M in (with_row, A)
    )
    return race(ours, {"without it (the row holds a tenth of all entries)": peer}, rounds=3)


def cases() -> Cases:
    for name, sampler, steps in (
        ("uniform", sampling.uniform(), 10**6),
        ("convenient", sampling.convenient(), 10**6),
        ("greedy(20)", sampling.greedy(20), 50_000),
    ):
        yield f"{name} step, 20000 x 100", partial(more_rows, sketches.rows, sampler, steps)
    subsets = partial(sketches.row_subsets, size=8)
    yield "step on subsets of 8, 20000 x 100", partial(more_rows, subsets, None, 20_000)
    for what in ("steps", "seeds", "records"):
        yield f"ten times the {what}", partial(more_work, what)
    yield "sparse step, 100000 x 100000 with one dense row", one_dense_row
