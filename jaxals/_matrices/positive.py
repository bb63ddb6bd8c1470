"""Positive definite matrices: B, G, a covariance, and A where a family needs it."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxals._backend.tracing import is_traced
from jaxals._matrices.base import Matrix
from jaxals._matrices.convert import as_matrix, is_sparse
from jaxals._tools import checks
from jaxals._tools.pytree import PyTree, derived

_FACTOR_LIMIT = 2048  # above this order, factoring A to check it would cost more than solving
_FORMED_LIMIT = 256  # up to this order, an A that is not stored is written out to be checked


class Positive(PyTree):
    """A positive definite matrix with its Cholesky factor, or a positive diagonal with none."""

    array: jax.Array
    factor: jax.Array | None = derived()

    def times(self, v: jax.Array) -> jax.Array:
        """The product with a vector."""
        return self.array * v if self.factor is None else self.array @ v

    def solve(self, V: jax.Array) -> jax.Array:
        """The inverse's product with a matrix."""
        if self.factor is None:
            return V / self.array[:, None]
        return jax.scipy.linalg.cho_solve((self.factor, True), V)

    def to_dense(self) -> jax.Array:
        """The matrix as an array."""
        return jnp.diag(self.array) if self.factor is None else self.array


def as_positive(name: str, value: Any, order: int, dtype: Any) -> Positive:
    """Checks and factors a positive definite matrix; a vector or a number is a diagonal."""
    array = _hermitian(name, value.array if isinstance(value, Positive) else value, order, dtype)
    if not is_traced(array):
        host = np.asarray(array)
        if not ((host.real > 0).all() if host.ndim == 1 else _factors(host)):
            least = host.real.min() if host.ndim == 1 else np.linalg.eigvalsh(host)[0]
            raise ValueError(
                f"{name} must be positive definite, but its smallest eigenvalue is {least:.3g}"
            )
    if array.ndim == 1:
        return Positive(array)
    array = (array + array.conj().T) / 2
    return Positive(array, factor=jnp.linalg.cholesky(array))


def covariance(value: Any, order: int, dtype: Any) -> tuple[jax.Array | None, jax.Array | None]:
    """Checks a covariance C, which may be singular. Returns C and an L with L L' = C.

    Both are vectors if C is diagonal.
    """
    if value is None:
        return None, None
    array = _hermitian("cov", value, order, dtype)
    values, vectors = (array.real, None) if array.ndim == 1 else jnp.linalg.eigh(array)
    if not is_traced(values):
        least, most = float(values.min()), float(values.max())
        if most <= 0 or least < -order * jnp.finfo(dtype).eps * most:
            raise ValueError(
                f"cov must be positive semidefinite and not zero, but has eigenvalue {least:.3g}"
            )
    roots = jnp.sqrt(jnp.maximum(values, 0)).astype(dtype)
    return array, roots if vectors is None else (vectors * roots[None, :]) @ vectors.conj().T


def check_positive(A: Matrix, family: str) -> None:
    """Refuses an A that is found not to be Hermitian positive definite, up to rounding.

    Up to order 2048 a factorisation decides. Above it only the diagonal and the 2 x 2 minors are
    looked at. A large A that is not stored is looked at along a few random vectors.
    """
    need = f"{family} needs a positive definite A"
    m, n = A.shape
    if m != n:
        raise ValueError(f"{need}, but A is not square: it is {m} x {n}")
    if is_traced(A):
        return
    if not (A.dense or A.sparse) and n > _FORMED_LIMIT:
        V = np.random.default_rng(0).standard_normal((n, 4)).astype(A.dtype)
        small = V.T @ np.asarray(A @ jnp.asarray(V))
        return check_positive(as_matrix(small, A.dtype), f"{family}, on a few random vectors,")
    host = A.to_host()
    diagonal = host.diagonal().real
    if diagonal.min() <= 0:
        i = diagonal.argmin()
        raise ValueError(f"{need}, but its diagonal has A[{i}, {i}] = {diagonal[i]:.3g}")
    slack = float(np.finfo(A.dtype).eps) * n
    scale = 1 / np.sqrt(diagonal)
    band = n if A.sparse else 256
    for first in range(0, n, band):
        part = slice(first, first + band)
        rows, columns = (
            half * scale[part, None] * scale for half in (host[part], host[:, part].conj().T)
        )
        if abs(rows - columns).max() > _asymmetry(A.dtype):
            raise ValueError(f"{need}, but A is not symmetric (Hermitian)")
        if abs(rows).max() > 1 + 4 * slack:
            raise ValueError(f"{need}, but A is indefinite: some |A_ij|^2 exceeds A_ii A_jj")
    if n <= _FACTOR_LIMIT and not _factors(host + scipy.sparse.diags_array(slack * diagonal)):
        raise ValueError(f"{need}, but A is indefinite: it has a negative eigenvalue")


def _asymmetry(dtype: Any) -> float:
    """The largest relative asymmetry that counts as rounding."""
    return float(np.finfo(dtype).eps) ** 0.5


def _hermitian(name: str, value: Any, order: int, dtype: Any) -> jax.Array:
    if is_sparse(value):
        value = _diagonal_or_dense(as_matrix(value, dtype))
    array = checks.cast(name, value, dtype)
    if array.shape not in ((), (order,), (order, order)):
        raise ValueError(
            f"{name} must have shape ({order}, {order}), or ({order},) for a diagonal, "
            f"got shape {array.shape}"
        )
    if not is_traced(array):
        host = np.asarray(array)
        if abs(host - host.conj().T).max() > _asymmetry(dtype) * abs(host).max():
            raise ValueError(f"{name} must be symmetric (Hermitian) positive definite; it is not")
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(array, (order,)) if array.ndim == 0 else array


def _diagonal_or_dense(matrix: Matrix) -> Any:
    if is_traced(matrix):
        return matrix.to_dense()
    host = matrix.to_host()
    diagonal = host.diagonal()
    is_diagonal = host.shape[0] == host.shape[1] and host.count_nonzero() == (diagonal != 0).sum()
    return diagonal if is_diagonal else host.toarray()


def _factors(host: Any) -> bool:
    """Tells whether elimination without row exchanges meets only positive pivots."""
    try:
        if not scipy.sparse.issparse(host):
            return bool(np.isfinite(np.linalg.cholesky(host)).all())
        lu = scipy.sparse.linalg.splu(
            host.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all())
