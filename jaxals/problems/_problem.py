"""The problem type, planted solutions and noise."""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from jaxals._backend.tracing import is_traced
from jaxals._tools.checks import scalar
from jaxals.problems._arguments import Seed, Stream, finite, inexact, library, stream

Vector: TypeAlias = np.ndarray | Any  # JAX's, if the seed was a key


class Problem(NamedTuple):
    """A linear system Ax = b.

    Attributes:
        A: Shape (m, n); a NumPy array, or a SciPy `csr_array` when sparse.
        b: Shape (m,).
        x: The planted solution, of shape (n,), with b = Ax before noise; None if none was
            planted. If A has a null space, a solver finds `theory.solution`, not this one.
    """

    A: np.ndarray | jax.Array | sparse.csr_array
    b: Vector
    x: Vector | None


def planted(A: Any, *, seed: Seed = 0, dtype: DTypeLike | None = None) -> Problem:
    """Draw a standard normal x, complex if A is, and set b = Ax.

    Args:
        A: Shape (m, n), dense or in any SciPy sparse form. Sparse A stays sparse.
        seed: Seed of x, or a JAX key.
        dtype: Precision of the result, by default JAX's. Complex A stays complex.
    """
    if sparse.issparse(A):
        A = sparse.csr_array(A, copy=True)
        A.data = finite("A", A.data, allow_complex=True)
    else:
        A = finite("A", A, allow_complex=True)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with at least one entry, found shape {A.shape}.")
    x = _normal(stream(seed, "solution"), A.shape[1], A.dtype)
    if sparse.issparse(A):
        if is_traced(x):
            raise TypeError("a sparse problem is built by SciPy, so not under jit or vmap.")
        x = np.asarray(x)
    return with_solution(A, x, inexact(dtype))


def noisy(problem: Problem, level: float, *, seed: Seed = 0) -> Problem:
    """Add Gaussian noise e, scaled to |e| = level |b|, to b.

    A, x and the dtype are kept. The noise is independent of what any generator draws from
    the same seed.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem(A, b, x), found {type(problem).__name__}.")
    level = scalar("level", level, "[0, inf)")
    b = finite("problem.b", problem.b, allow_complex=True)
    e = _normal(stream(seed, "noise"), b.shape, b.dtype)
    norm = library(b, e).linalg.norm
    b = b + level * norm(b) / norm(e) * e
    given = library(problem.b).asarray(problem.b).dtype
    return problem._replace(b=cast("b", b, inexact(given if given.kind in "fc" else None)))


def with_solution(A: Any, x: np.ndarray | jax.Array, dtype: np.dtype) -> Problem:
    """The problem (A, Ax, x), cast to the precision of `dtype`."""
    if A.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    A = library(x).asarray(A) if isinstance(A, np.ndarray) else A
    return Problem(cast("A", A, dtype), cast("b", A @ x, dtype), cast("x", x, dtype))


def cast(name: str, array: Any, dtype: np.dtype) -> Any:
    """The array in `dtype`, refusing values that would become infinite."""
    if isinstance(array, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    with np.errstate(over="ignore"):
        array = array.astype(dtype, copy=False)
    entries = array.data if sparse.issparse(array) else array
    if not is_traced(entries) and not np.isfinite(entries).all():
        raise ValueError(f"{name} overflows {dtype}. Scale the data down or use a wider dtype.")
    return array


def _normal(rng: Stream, shape: Any, dtype: np.dtype) -> np.ndarray | jax.Array:
    real = rng.standard_normal(shape)
    return (real + 1j * rng.standard_normal(shape)) / np.sqrt(2) if dtype.kind == "c" else real
