"""Zero rows, a null space and an inconsistent b: what can keep the methods from x*."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxals._cli.terminal import counted
from jaxals.sketches import System

_RANK_WORK = 2e9  # the operations that an SVD may take: about a second
_RANK_ENTRIES = 2**24
_LEAST_SQUARES = ("columns", "gaussian_ls")  # these families converge whatever b is
_BY_ROWS = ("rows", "row_subsets")  # these never see the entries of b on zero rows
_DRAWS = 32


class Diagnosis(NamedTuple):
    """What stands between the methods and x*.

    Attributes:
        remarks: Sentences for the user.
        flags: The same in a few words each, for the figure.
        floor: The share of b that no x explains, if that keeps the methods from x*; else 0.
    """

    remarks: list[str]
    flags: list[str]
    floor: float


def diagnose(A: Any, b: np.ndarray, x_star: np.ndarray, family: str) -> Diagnosis:
    """Looks for zero rows, a null space and a b outside the range of A."""
    (m, n), remarks, flags = A.shape, [], []
    sums = abs(A).sum(axis=1)
    if zero := int((sums == 0).sum()):
        flags.append(counted(zero, "zero row"))
        idle = "; a step that draws one is counted and does nothing" if family == "rows" else ""
        remarks.append(f"A has {flags[-1]}{idle}.")

    rank, nearest = _rank(A), "x* is the solution of least norm"
    if rank is None:
        remarks.append(f"A is too large to find its rank; if it has a null space, {nearest}.")
    elif rank < n:
        flags.append(f"rank {rank:,}")
        remarks.append(f"A has rank {rank:,} with {n:,} columns, so {nearest}.")

    r, size = np.abs(A @ x_star - b), np.linalg.norm(b)
    rounding = 1e-10 * size + 1e-14 * np.sqrt(m) * sums.max() * np.abs(x_star).max()
    if np.linalg.norm(r) <= rounding:
        return Diagnosis(remarks, flags, 0.0)
    visible = float(np.linalg.norm(r[sums > 0] if family in _BY_ROWS else r))
    floor = 0.0 if family in _LEAST_SQUARES or visible <= rounding else visible / size
    flags.append("inconsistent b")
    remarks.append(
        f"Ax = b has no solution: at best |Ax - b| = {np.linalg.norm(r) / size:.2g} |b|. "
        "Errors are distances to the least-squares solution"
        + (
            ", which this method only hovers around; --method cd-ls converges to it, and --plant "
            "makes b consistent."
            if floor
            else ", to which this method converges."
        )
    )
    return Diagnosis(remarks, flags, float(floor))


def _rank(A: Any) -> int | None:
    m, n = A.shape
    if m * n > _RANK_ENTRIES or m * n * min(m, n) > _RANK_WORK:
        return None
    return int(np.linalg.matrix_rank(A.toarray() if scipy.sparse.issparse(A) else A))


def typical_gram(system: System) -> float:
    """The mean diagonal entry of M over the nonzero sketches, by which --rho is scaled."""
    if system.sketch_tables is not None:
        traces = np.asarray(system.sketch_tables.sizes)
    else:
        traces = np.asarray(_drawn_traces(system))
    return float(traces[traces > 0].mean()) / system.p if traces.any() else 1.0


@jax.jit
def _drawn_traces(system: System) -> jax.Array:
    def trace(key: jax.Array) -> jax.Array:
        return jnp.trace(system.gram(system.select(system.draw(key)))).real

    return jax.lax.map(trace, jax.random.split(jax.random.key(0), _DRAWS))
