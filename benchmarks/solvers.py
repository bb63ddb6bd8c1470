"""`solve` and `lstsq` from NumPy input to a checked answer, with the peers on every core"""

import multiprocessing
import os
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jax
import lineax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import jaxals
from benchmarks import data
from benchmarks.timing import Cases, Entrant, Rows, race, seconds, shown
from jaxals import io, problems

Solver = Callable[[Any, np.ndarray, float], Any]


def lsqr(A: Any, b: np.ndarray, rtol: float) -> Any:
    return scipy.sparse.linalg.lsqr(A, b, atol=0, btol=rtol, conlim=0, iter_lim=20_000)[0]


def cg(A: Any, b: np.ndarray, rtol: float) -> Any:
    return scipy.sparse.linalg.cg(A, b, rtol=rtol)[0]


def bicgstab(A: Any, b: np.ndarray, rtol: float) -> Any:
    return scipy.sparse.linalg.bicgstab(A, b, rtol=rtol)[0]


def lsmr(A: Any, b: np.ndarray, rtol: float) -> Any:
    return scipy.sparse.linalg.lsmr(A, b, atol=0, btol=rtol, conlim=0, maxiter=20_000)[0]


def cholesky(A: Any, b: np.ndarray, rtol: float) -> Any:
    factor = scipy.linalg.cho_factor(A.T, check_finite=False)
    return scipy.linalg.cho_solve(factor, b, check_finite=False)


def cholesky_by_panels(A: Any, b: np.ndarray, rtol: float, width: int = 2500) -> Any:
    """For large orders, where SciPy 1.17's threaded Cholesky crashes on some processors."""
    L = np.zeros(A.shape)
    for j in range(0, len(A), width):
        panel = A[j:, j : j + width] - L[j:, :j] @ L[j : j + width, :j].T
        L[j : j + width, j : j + width] = head = np.linalg.cholesky(panel[:width])
        below = scipy.linalg.solve_triangular(head, panel[width:].T, lower=True, check_finite=False)
        L[j + width :, j : j + width] = below.T
    return scipy.linalg.cho_solve((L.T, False), b, check_finite=False)


def normal_equations(A: Any, b: np.ndarray, rtol: float) -> Any:
    return cholesky(A.T @ A, b @ A, rtol)


def some_rows(A: Any, b: np.ndarray, rtol: float) -> Any:
    rows = np.random.default_rng(0).choice(len(b), 2 * A.shape[1], replace=False)
    x = normal_equations(A[rows], b[rows], rtol)
    np.linalg.norm(b - A @ x)  # a sample proves nothing until the other rows are checked
    return x


def lu(A: Any, b: np.ndarray, rtol: float) -> Any:
    return np.linalg.solve(A, b)


@partial(jax.jit, static_argnames="rtol")
def lineax_lsmr(A: Any, b: np.ndarray, rtol: float) -> Any:
    solver = lineax.LSMR(rtol=rtol / 100, atol=0.0)
    return lineax.linear_solve(lineax.MatrixLinearOperator(A), b, solver, throw=False).value


@partial(jax.jit, static_argnames="rtol")
def lineax_cg(A: Any, b: np.ndarray, rtol: float) -> Any:
    operator = lineax.MatrixLinearOperator(A, lineax.positive_semidefinite_tag)
    # lineax bounds each entry of the residual; this atol makes the same demand of its norm.
    solver = lineax.CG(rtol=0.0, atol=rtol * jax.numpy.linalg.norm(b) / len(b) ** 0.5, norm=_rms)
    return lineax.linear_solve(operator, b, solver, throw=False).value


def _rms(v: jax.Array) -> jax.Array:
    return jax.numpy.sqrt(jax.numpy.mean(v**2))


TALL = {
    "LSQR": lsqr,
    "lineax LSMR": lineax_lsmr,
    "LAPACK, normal equations": normal_equations,
    "LAPACK, 2n of the rows": some_rows,
}


def compare(make: Callable[[], Any], rtol: float, peers: dict[str, Solver], **options: Any) -> Rows:
    """Times the solvers, and marks any whose x misses the tolerance."""
    A, b, _ = make()
    answers = {}

    def keeping(name: str, solver: Solver) -> Entrant:
        return Entrant(lambda: answers.__setitem__(name, np.asarray(solver(A, b, rtol))))

    def mark(name: str) -> str:
        reached = np.linalg.norm(b - A @ answers[name]) / np.linalg.norm(b)
        return "" if reached <= 1.01 * rtol else f" (reached only {reached:.0e})"

    ours = keeping("jaxals", lambda A, b, rtol: jaxals.solve(A, b, rtol=rtol, **options).x)
    rows = race(ours, {name: keeping(name, solver) for name, solver in peers.items()}, rounds=2)
    return [(own + mark("jaxals"), name + mark(name), *rest) for own, name, *rest in rows]


def compare_least_squares(make: Callable[[], Any], peer: str, solver: Callable[..., Any]) -> Rows:
    """Times `lstsq` with its defaults, and marks any x that is not backward stable.

    The check is the estimate of Karlson and Walden, from a QR factorisation of A in bands.
    """
    A, b, _ = make()
    answers = {}

    def keeping(name: str, solve: Callable[..., Any]) -> Entrant:
        return Entrant(lambda: answers.__setitem__(name, np.asarray(solve(A, b))))

    ours = keeping("jaxals", lambda A, b: jaxals.lstsq(A, b).x)
    ((own, _, *rest),) = race(ours, {peer: keeping(peer, solver)}, rounds=2)
    tracemalloc.start()
    ours.function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    R = np.empty((0, A.shape[1]))
    for first in range(0, len(b), 20_000):
        band = A[first : first + 20_000]
        R = np.linalg.qr(np.vstack([R, band if isinstance(A, np.ndarray) else band.toarray()]), "r")
    _, s, Vt = np.linalg.svd(R)

    def mark(name: str) -> str:
        r, size = b - A @ answers[name], np.linalg.norm(answers[name])
        error = np.linalg.norm(Vt @ (r @ A) / np.hypot(s * size, np.linalg.norm(r))) / s[0]
        return "" if error < 1e-14 else f" (backward error {error:.0e})"

    memory = f", {peak / A.nbytes:.0%} of A's memory" if isinstance(A, np.ndarray) else ""
    return [(own + memory + mark("jaxals"), peer + mark(peer), *rest)]


def compare_on_file(path: Path) -> Rows:
    """A planted system, against each of SciPy's iterative solvers that applies."""
    A = io.load(path)[0]
    peers: dict[str, Solver] = {"LSQR": lsqr, "LSMR": lsmr}
    if A.shape[0] == A.shape[1]:
        peers |= {"BiCGSTAB": bicgstab} | ({"CG": cg} if abs(A - A.T.conj()).max() == 0 else {})
    return compare(partial(problems.planted, A), 1e-8, peers)


def _first_call_and_one_compile() -> tuple[float, float]:
    jaxals.configure()
    A, b, x = problems.gaussian(200, 50)
    jax.device_put(b)  # starts the backend, which every use of JAX pays for
    first = seconds(lambda: jaxals.lstsq(A, b).x)
    assert np.allclose(jaxals.lstsq(A, b).x, x)
    return first, seconds(lambda: jax.jit(jax.numpy.linalg.lstsq)(A, b))


def first_call() -> Rows:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        own, other = fresh.submit(_first_call_and_one_compile).result()
    return [(shown(own), "first call of jnp.linalg.lstsq", shown(other), f"{own / other:.3g}", "")]


def cases() -> Cases:
    for m, n in ((100_000, 500), (200_000, 1000)):
        for power in (2, 9):
            yield (
                f"least squares {m} x {n}, condition 1e{power}",
                partial(
                    compare_least_squares,
                    partial(data.least_squares, m, n, 10.0**power),
                    "numpy.linalg.lstsq",
                    lambda A, b: np.linalg.lstsq(A, b, rcond=1e-14)[0],
                ),
            )
    for power in (6, 9):
        yield (
            f"sparse least squares 500000 x 1000, condition 1e{power}",
            partial(
                compare_least_squares,
                partial(data.ill_conditioned_sparse, 500_000, 1000, 10.0**power),
                "LSQR, 2000 steps",
                lambda A, b: scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, conlim=0)[0],
            ),
        )
    if folder := os.environ.get("JAXALS_DATA"):
        for path in sorted((Path(folder) / "matrices").iterdir()):
            if not path.stem.endswith("_b"):
                yield f"collection: {path.stem}, 1e-8", partial(compare_on_file, path)
    yield (
        "Laplacian of order 250000, 1e-8",
        partial(compare, partial(data.laplacian, 500), 1e-8, {"CG": cg, "BiCGSTAB": bicgstab}),
    )
    yield "first call: 200 x 50", first_call
    yield (
        "Gaussian 100000 x 500, 1e-8",
        partial(compare, partial(problems.gaussian, 100_000, 500), 1e-8, TALL),
    )
    # Were the values in each group all equal, LSQR would need two iterations.
    for factor, peers in ((2, TALL), (10, {"LSQR": lsqr, "LAPACK, 2n of the rows": some_rows})):
        values = np.concatenate([np.geomspace(factor, 1, 50), 1e-3 * np.geomspace(factor, 1, 950)])
        yield (
            f"20000 x 1000, 50 large singular values, each group spread by {factor}, 1e-8",
            partial(compare, partial(problems.spectrum, 20_000, 1000, values), 1e-8, peers),
        )
    for n in (6000, 20_000):
        peers = {"Cholesky": cholesky, "CG": cg, "lineax CG": lineax_cg}
        peers = peers if n == 6000 else {"Cholesky, by panels": cholesky_by_panels}
        yield (
            f"kernel {n}, 1e-6",
            partial(compare, partial(problems.kernel, n), 1e-6, peers, assume_a="pos"),
        )
    yield (
        "small: Gaussian 200 x 50, 1e-8",
        partial(
            compare,
            partial(problems.gaussian, 200, 50),
            1e-8,
            {"LSQR": lsqr, "LAPACK, normal equations": normal_equations},
        ),
    )
    yield (
        "very sparse: 20000 x 10000, 10 a row, 1e-8",
        partial(compare, partial(data.sparse, 20_000, 10_000), 1e-8, {"LSQR": lsqr}),
    )
    graded = partial(problems.spectrum, 1000, 1000, np.logspace(0, -4, 1000))
    yield (
        "no structure: 1000 x 1000, condition 1e4, 1e-8",
        partial(compare, graded, 1e-8, {"LSQR": lsqr, "LAPACK, LU": lu}),
    )
