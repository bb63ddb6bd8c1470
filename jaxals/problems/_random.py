"""Dense random matrices with a planted solution."""

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxals._backend.tracing import is_traced
from jaxals._tools.checks import integer, scalar
from jaxals.problems._arguments import (
    Seed,
    Stream,
    finite,
    inexact,
    library,
    require_memory,
    stream,
)
from jaxals.problems._problem import Problem, planted


def gaussian(m: int, n: int, *, seed: Seed = 0, dtype: DTypeLike | None = None) -> Problem:
    """An m x n matrix, tall or wide, of independent standard normal entries."""
    A = stream(seed, "matrix").standard_normal(_shape(m, n, copies=2))
    return planted(A, seed=seed, dtype=dtype)


def coherent(
    m: int, n: int, *, coherence: float = 0.9, seed: Seed = 0, dtype: DTypeLike | None = None
) -> Problem:
    """An m x n matrix of nearly parallel rows.

    Row i is sqrt(coherence) u + sqrt(1 - coherence) g_i, where u is one vector of random signs
    and g_i is standard normal. The cosine between two rows is about `coherence`, in [0, 1].
    """
    m, n = _shape(m, n, copies=2)
    coherence = scalar("coherence", coherence, "[0, 1]")
    rng, sqrt = stream(seed, "matrix"), library(coherence).sqrt
    A = sqrt(1 - coherence) * rng.standard_normal((m, n))
    A += sqrt(coherence) * rng.choice([-1.0, 1.0], n)
    return planted(A, seed=seed, dtype=dtype)


def spectrum(
    m: int, n: int, singular_values: ArrayLike, *, seed: Seed = 0, dtype: DTypeLike | None = None
) -> Problem:
    """A = U diag(singular_values) V', with uniformly random orthonormal columns in U and V.

    Give r <= min(m, n) values, in any order; the others are zero. Costs O(m n r).
    """
    m, n = _shape(m, n, copies=5)
    s = finite("singular_values", singular_values)
    if s.ndim != 1 or not 1 <= s.size <= min(m, n):
        raise ValueError(
            f"singular_values must be a vector of 1 to min(m, n) = {min(m, n)} values, "
            f"found shape {s.shape}."
        )
    if not is_traced(s) and s.min() < 0:
        raise ValueError(f"singular_values must not be negative, found {s.min()}.")
    rng = stream(seed, "matrix")
    U, V = _orthonormal(rng, m, s.size), _orthonormal(rng, n, s.size)
    return planted((U * s) @ V.T, seed=seed, dtype=dtype)


def positive_definite(
    n: int, condition: float = 100.0, *, seed: Seed = 0, dtype: DTypeLike | None = None
) -> Problem:
    """An exactly symmetric n x n matrix with random eigenvectors. Costs O(n^3).

    The eigenvalues fall geometrically from 1 to 1 / condition. A condition so large that
    rounding to `dtype` could make A indefinite is refused.
    """
    n = integer("n", n)
    require_memory(f"n = {n}", 5 * 8 * n * n)
    condition, dtype = scalar("condition", condition, "[1, inf)"), inexact(dtype)
    limit = 0.1 / float(np.finfo(dtype).eps)
    if not is_traced(condition) and condition > limit:
        raise ValueError(
            f"condition must be at most {limit:.1e} for A to stay positive definite in {dtype}, "
            f"found {condition:g}. Lower it or use a wider dtype."
        )
    Q = _orthonormal(stream(seed, "matrix"), n, n)
    A = (Q * library(condition).geomspace(1, 1 / condition, n)) @ Q.T
    return planted((A + A.T) / 2, seed=seed, dtype=dtype)


def _shape(m: int, n: int, *, copies: int) -> tuple[int, int]:
    m, n = integer("m", m), integer("n", n)
    require_memory(f"m = {m}, n = {n}", copies * 8 * m * n)
    return m, n


def _orthonormal(rng: Stream, rows: int, columns: int) -> np.ndarray | jax.Array:
    xp = library(normal := rng.standard_normal((rows, columns)))
    Q, R = xp.linalg.qr(normal)
    # LAPACK's choice of signs would bias the distribution.
    return Q * xp.copysign(1, xp.diag(R))
