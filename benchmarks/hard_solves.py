"""`solve` and `lstsq` on many small problems inside JAX, and on awkward sparse ones"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse

import jaxals
from benchmarks.timing import Cases, Entrant, Rows, race

Solver = Callable[[Any, Any], Any]


def checked_race(
    solvers: dict[str, Callable[[], Any]], x: np.ndarray, error: float, work: int = 1
) -> Rows:
    """Times the first solver against the rest, and marks any whose answer is not x."""
    answers = {}

    def keeping(name: str) -> Entrant:
        return Entrant(lambda: answers.__setitem__(name, np.asarray(solvers[name]())), work)

    def mark(name: str) -> str:
        off = np.linalg.norm(answers[name] - x) / np.linalg.norm(x)
        return "" if off <= error else f" (off by {off:.0e})"

    ours, *peers = solvers
    rows = race(keeping(ours), {name: keeping(name) for name in peers}, rounds=2)
    return [(own + mark(ours), name + mark(name), *rest) for own, name, *rest in rows]


def in_jax(count: int, n: int, over: Callable[[Solver], Solver]) -> Rows:
    generator = np.random.default_rng(0)
    A, x = generator.normal(size=(count, n, n)), generator.normal(size=(count, n))
    data = jax.device_put((A, np.einsum("kij,kj->ki", A, x)))
    solvers = {
        "jaxals": lambda A, b: jaxals.solve(A, b).x,
        "jnp.linalg.lstsq": lambda A, b: jnp.linalg.lstsq(A, b)[0],
    }
    return checked_race({k: partial(jax.jit(over(f)), *data) for k, f in solvers.items()}, x, 1e-10)


def scanned(solve: Solver) -> Solver:
    return lambda *data: jax.lax.scan(lambda _, each: (None, solve(*each)), None, data)[1]


def tiny(calls: int = 100) -> Rows:
    A, b, x = jaxals.problems.gaussian(4, 4)
    solvers = {
        "jaxals": lambda: [jaxals.solve(A, b).x for _ in range(calls)][-1],
        "numpy.linalg.lstsq": lambda: [np.linalg.lstsq(A, b)[0] for _ in range(calls)][-1],
    }
    return checked_race(solvers, x, 1e-12, calls)


def lsqr(A: Any, b: np.ndarray) -> np.ndarray:
    return sparse.linalg.lsqr(A, b, atol=1e-14, btol=1e-14, conlim=0, iter_lim=20_000)[0]


def superlu(A: Any, b: np.ndarray) -> np.ndarray:
    return sparse.linalg.splu(A.tocsc()).solve(b)


def differences(n: int) -> Any:
    return sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))


def second_difference(n: int) -> Any:
    return sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def grid(side: int, free: bool = False) -> Any:
    line = differences(side).T @ differences(side) if free else second_difference(side)
    return sparse.kronsum(line, line)


def penalised_grid(wind: float) -> Any:
    A = grid(120) + wind * differences(14_401).tocsr()[:, 1:]
    return A + sparse.diags_array(1e30 * (np.arange(14_400) < 120))


def pinned_image() -> Any:
    D, unit = differences(60), sparse.eye_array(60)
    pin = 1e16 * sparse.eye_array(1, 3600)
    return sparse.vstack([sparse.kron(D, unit), sparse.kron(unit, D), pin])


def superlu_on_normal_equations(A: Any, b: np.ndarray) -> np.ndarray:
    return superlu(A.T @ A, A.T @ b)


def smoother() -> Any:
    return sparse.vstack([sparse.eye_array(8000), 30 * second_difference(8000)])


def tree(n: int = 100_000) -> Any:
    unit = sparse.eye_array(n, format="csr")
    edges = unit[1:] - unit[np.arange(n - 1) // 2]
    weights = 10 ** np.random.default_rng(0).uniform(-3, 3, (n - 1, 1))
    return edges.T @ (edges * weights) + 1e-6 * unit


def on_sparse(
    solve: Solver, make: Callable[[], Any], peer: Solver, error: float, *columns: int
) -> Rows:
    """The planted x has mean zero, so it is the shortest solution where the edges are free."""
    A = make().tocsr()
    x = np.random.default_rng(1).normal(size=(A.shape[1], *columns))
    x = (x - x.mean(axis=0)).astype(A.dtype)
    b, name = A @ x, {lsqr: "LSQR", superlu: "SuperLU"}.get(peer, "SuperLU, normal equations")
    return checked_race({"jaxals": lambda: solve(A, b).x, name: partial(peer, A, b)}, x, error)


def cases() -> Cases:
    yield "jit(vmap) of 1000 systems of order 4", partial(in_jax, 1000, 4, jax.vmap)
    yield "scan of 500 systems of order 10", partial(in_jax, 500, 10, scanned)
    yield "one system of order 4, outside jit", tiny
    # Each peer is the quicker of LSQR and SuperLU, among those that find x.
    solve, lstsq = partial(on_sparse, jaxals.solve), partial(on_sparse, jaxals.lstsq)
    line = second_difference
    yield "grid 120, penalties of 1e30", partial(solve, lambda: penalised_grid(0), superlu, 1e-9)
    yield "the same with wind, lstsq", partial(lstsq, lambda: penalised_grid(0.4), superlu, 1e-9)
    yield (
        "image 60, one pixel pinned",
        partial(lstsq, pinned_image, superlu_on_normal_equations, 1e-9),
    )
    yield (
        "second difference 2500, float32",
        partial(solve, lambda: line(2500).astype("f"), superlu, 0.1),
    )
    yield "its square, 6000", partial(solve, lambda: line(6000) @ line(6000), superlu, 0.1)
    for side in (50, 60, 100):
        for name, way in (("solve", solve), ("lstsq", lstsq)):
            yield f"free grid {side}, {name}", partial(way, partial(grid, side, True), lsqr, 1e-8)
    yield "smoothing, 16000 x 8000", partial(lstsq, smoother, lsqr, 1e-9)
    yield "weighted tree 100000", partial(solve, tree, superlu, 1e-6)
    yield "grid 200, 100 right-hand sides", partial(solve, partial(grid, 200), superlu, 1e-9, 100)
