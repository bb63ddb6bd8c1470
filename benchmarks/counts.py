"""Steps to a tolerance, beside counts from other implementations; the matrices need JAXALS_DATA"""

import os
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.sparse.linalg

import jaxals
from benchmarks.timing import Cases, Rows
from jaxals import io, methods, metrics, plot, problems, sketches

KEY = jax.random.key(0)
# NumPy loops on unit rows, to a relative squared error of 1e-12, for one seed: SP, SP at its best
# relaxation, Nesterov's method, and Point-SAGA with its best rho and with the growing one.
ON_ROWS = {
    "ash958": (12_000, 11_000, 11_500, 36_000, 48_000),
    "WorldCities": (83_000, 57_000, 20_000, 26_000, 41_000),
    "well1033": (1.6e7, 1.1e7, 5.1e5, 5.1e5, 8.2e5),
    "gr_30_30": (None, None, 1.8e6, 1.9e6, 2.6e6),
    "bcsstk01": (None, None, 1.1e6, 1.3e6, 1.4e6),
    "illc1033": (None, None, None, 6.1e7, 6.7e7),
}
MOST_ENTRIES = 5e8  # that a run of `without_constants` may read
# The same on shuffled blocks of 30 rows: SP, and conjugate steps with memory 1 and 20.
ON_BLOCKS = {"WorldCities": (1157, 828, 216), "crew1": (2200, 774, 287)}
# Derezinski, Needell, Rebrova and Yang: CD++ without Hadamard mixing, by effective rank.
CD_PLUS_PLUS = {25: 785, 50: 950, 100: 1314, 200: 2487}


def count(
    name: str,
    method: jaxals.Method,
    system: sketches.System,
    level: tuple,
    known: float,
    grid: dict | None = None,
) -> tuple[str, ...]:
    """The median steps of 3 seeds until a record falls to a level, at the grid's best point."""
    every = max(1, int(known) // 100)
    result = jaxals.sweep(method, system, KEY, 200 * every, 3, grid, every, level[0])
    steps = np.median(plot.steps_to(result, level[1]), axis=-1).min()
    return f"{steps:.3g}", name, f"{known:.3g}", f"{steps / known:.2f}", ""


def planted(name: str) -> tuple[problems.Problem, tuple]:
    (file,) = Path(os.environ["JAXALS_DATA"], "matrices").glob(f"{name}.*")
    A = scipy.sparse.csr_array(io.load(file)[0])
    lengths = scipy.sparse.linalg.norm(A, axis=1)
    A, b, _ = problem = problems.planted((A[lengths > 0] / lengths[lengths > 0, None]).tocsr())
    x = np.linalg.lstsq(A.toarray(), b)[0]
    return problem, (metrics.error(x), 1e-12 * np.vdot(x, x).real)


def on_rows(name: str) -> Rows:
    (A, b, _), level = planted(name)
    system, m = sketches.rows(A, b), A.shape[0]
    sigma = np.linalg.svd(A.toarray(), compute_uv=False)[-1]
    entrants = {
        "SP": (jaxals.sp(), None),
        "SP, best relaxation": (jaxals.sp(), {"relaxation": [1.1, 1.3, 1.5, 1.7]}),
        "nesterov": (methods.nesterov(sigma**2 / m, m), None),
        "point_saga, rho = 0.5 / sigma": (methods.point_saga(0.5 / sigma), None),
        "point_saga": (methods.point_saga(), None),
    }
    pairs = zip(entrants.items(), ON_ROWS[name], strict=True)
    return [count(label, m, system, level, known, g) for (label, (m, g)), known in pairs if known]


def without_constants(name: str) -> Rows:
    """`nesterov()` beside SP and exact constants, in medians of 3 seeds, and how it goes on."""
    (A, b, _), (error, level) = planted(name)
    system, m, values = sketches.rows(A, b), A.shape[0], np.linalg.svdvals(A.toarray())
    sigma = min(1, values[values > 1e-12 * values[0]][-1])
    steps = 100 * int(m / sigma + 10)
    if steps * A.nnz / m > MOST_ENTRIES:
        return [("", "nesterov()", "", "", f"left out: about {steps / 5:.0e} steps")]
    entrants = methods.nesterov(), jaxals.sp(), methods.nesterov(sigma**2 / m, m)
    results = [
        jaxals.sweep(each, system, KEY, steps, 3, None, steps // 2000, error) for each in entrants
    ]
    own, sp, exact = (np.median(result.steps_to(level)) for result in results)
    last = f"in the last half, at most {results[0].values[:, 1000:].max() * 1e-12 / level:.0e}"
    against_sp = (f"{sp:.3g}", f"{own / sp:.2f}") if sp < np.inf else (f"over {steps:.2g}", "")
    return [
        (f"{own:.3g}", "SP", *against_sp, last),
        (f"{own:.3g}", "exact constants", f"{exact:.3g}", f"{own / exact:.2f}", ""),
    ]


def on_blocks(name: str) -> Rows:
    (A, b, _), level = planted(name)
    order = np.random.default_rng(0).permutation(len(b))
    system = sketches.row_blocks(A[order].toarray(), b[order], 30)
    entrants = {"SP": jaxals.sp()}
    entrants |= {f"conjugate({k})": methods.conjugate(k) for k in (1, 20)}
    pairs = zip(entrants.items(), ON_BLOCKS[name], strict=True)
    return [count(label, method, system, level, known) for (label, method), known in pairs]


def low_rank(n: int = 4096) -> Rows:
    """The spectrum is that of scikit-learn's make_low_rank_matrix with tail_strength=0.01."""
    generator, rows = np.random.default_rng(0), []
    U, b = np.linalg.qr(generator.normal(size=(n, n)))[0], generator.normal(size=n)
    for rank, known in CD_PLUS_PLUS.items():
        place = np.arange(n) / rank
        X = U * (0.99 * np.exp(-(place**2)) + 0.01 * np.exp(-place / 10))
        system = sketches.coordinate_subsets(X @ X.T + 1e-3 * np.eye(n), b, 200)
        level = metrics.residual(), 1e-8 * np.linalg.norm(b)
        rows.append(
            count(f"rank {rank}", jaxals.ps(1e8, momentum="adaptive"), system, level, known)
        )
    return rows


def cases() -> Cases:
    if os.environ.get("JAXALS_DATA"):
        yield from ((name, partial(on_rows, name)) for name in ON_ROWS)
        yield from ((f"{name}, blocks of 30", partial(on_blocks, name)) for name in ON_BLOCKS)
        files = sorted(Path(os.environ["JAXALS_DATA"], "matrices").iterdir())
        for name in (file.stem for file in files if not file.stem.endswith("_b")):
            yield f"nesterov(), {name}", partial(without_constants, name)
    yield "CD++", low_rank
