"""The point x* that the methods tend to."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg, lsqr, splu

from jaxals._backend.callback import call_on_host
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals.sketches import System
from jaxals.sketches._columns import Columns
from jaxals.sketches._coordinates import Coordinates
from jaxals.sketches._gaussian import GaussianLS, GaussianPD
from jaxals.sketches._general import AnyMetric, Formed
from jaxals.sketches._spectral import Spectral
from jaxals.theory._geometry import adjoint, check_system, cutoff, is_euclidean, root_of_B

_B_IS_A = (Coordinates, GaussianPD, Spectral)
# These B vanish on the null space of A, so they cannot tell one solution from another.
_B_FROM_A = (*_B_IS_A, Columns, GaussianLS)
_TOLERANCE = 1e-15


@entry
def solution(system: System, x0: Any = None) -> jax.Array:
    """The solution nearest x0: x* = x0 - B^-1 A'(A B^-1 A')^+ (A x0 - b) (eq. 22).

    If Ax = b has no solution, this is the minimiser of |Ax - b| nearest x0, which `columns`,
    `gaussian_ls` and `extended` tend to, and the other families hover around. If B = A'A is
    singular it is the minimiser nearest x0 in the Euclidean norm; a run may reach another, at
    B-distance zero from it.

    Dense A costs one SVD, and x* is differentiable wherever the rank of A is constant. Sparse A
    stays sparse: SciPy iterates on it in double precision, and x* has no derivative.

    Args:
        system: From `jaxals.sketches`; any family but `inequalities`.
        x0: The start, of shape (n,). None is zero.
    """
    check_system(system)
    n, dtype = system.A.shape[1], system.b.dtype
    x0 = np.zeros(n, dtype) if x0 is None else x0
    x0 = checks.vector("x0", x0, n, dtype, "one entry for each column of A")
    # Of a user's family with its own B, only products with B are known, and no factor.
    known = is_euclidean(system) or isinstance(system, (*_B_FROM_A, AnyMetric, Formed))
    if not system.A.sparse and (is_traced((system, x0)) or not known):
        return _dense(system, x0, _root(system) if known else root_of_B(system))
    if not is_traced((system, x0)):
        return checks.cast("the solution", _on_host(system, x0, known), dtype)
    if not known:
        raise TypeError(
            f"system is sparse and {type(system).__name__} has its own B, so its solution cannot "
            "be traced; call theory.solution outside jit, vmap and grad, or make A dense"
        )
    return _called_back(system, x0)


def _root(system: System) -> jax.Array | None:
    """L with L L' = B, a vector if it is diagonal, or None if B makes no difference to x*."""
    if not isinstance(system, AnyMetric | Formed) or system.B is None:
        return None
    return system.B.array**0.5 if system.B.factor is None else system.B.factor


def _divided(L: Any, V: Any, trans: str) -> Any:
    """L^-1 V, or L'^-1 V if `trans` is "C", for an L of `_root`; by SciPy if V is NumPy's."""
    if L is None:
        return V
    if L.ndim == 1:
        return (V.T / L.reshape((1,) * (V.ndim - 1) + L.shape)).T
    linalg = scipy.linalg if isinstance(V, np.ndarray) else jax.scipy.linalg
    return linalg.solve_triangular(L, V, trans, lower=True, check_finite=False)


@jax.jit
def _dense(system: System, x0: jax.Array, L: jax.Array | None) -> jax.Array:
    A, divided = system.A.to_dense(), functools.partial(_divided, L)
    inverse = divided(jnp.linalg.pinv(adjoint(divided(adjoint(A), "N")), rtol=cutoff(A)), "C")
    x = x0 + inverse @ (system.b - A @ x0)
    return x + inverse @ (system.b - A @ x)  # an explicit inverse alone leaves a large residual


@jax.custom_jvp
def _called_back(system: System, x0: jax.Array) -> jax.Array:
    shape = jax.ShapeDtypeStruct(x0.shape, x0.dtype)
    return call_on_host(functools.partial(_on_host, known=True), shape, system, x0)


@_called_back.defjvp
def _no_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "theory.solution has no derivative for a sparse A; make A dense, or find x* outside the "
        "function that is differentiated"
    )


def _on_host(system: System, x0: Any, known: bool) -> np.ndarray:
    double = np.result_type(system.b.dtype, np.float64)
    A, x = system.A.to_host().astype(double, copy=False), np.asarray(x0, double)
    r = np.asarray(system.b) - A @ x
    if not r.any():
        return x
    if system.A.sparse and isinstance(system, _B_IS_A):
        return x + _positive_definite(A, r)
    with jax.ensure_compile_time_eval():
        root = _root(system)
        L = None if root is None else np.asarray(root, double)
        step = _least_squares(A, r, L, cutoff(system.A))
        return x + (step if known else _shortened(system, A, step))


def _least_squares(A: Any, r: np.ndarray, L: np.ndarray | None, rounding: float) -> np.ndarray:
    """The minimiser of |Ax - r| with the least |L'x|."""
    divided = functools.partial(_divided, L)
    if not scipy.sparse.issparse(A):
        return divided(scipy.linalg.lstsq(adjoint(divided(adjoint(A), "N")), r, rounding)[0], "C")
    # LSQR's stopping tests depend on the scales of A and r, so both are scaled to 1.
    size, length, transposed = abs(A).max() or 1.0, abs(r).max() or 1.0, A.conj().T
    if L is not None:
        size /= abs(L).max()
    operator = LinearOperator(
        A.shape,
        lambda y: A @ divided(y, "C") / size,
        lambda v: divided(transposed @ v, "N") / size,
        dtype=A.dtype,
    )
    limit, tolerance = 10_000 + min(20 * min(A.shape), 90_000), max(_TOLERANCE, rounding / 1e3)
    y, stop, _, left = lsqr(operator, r / length, 0, tolerance, tolerance, 0, limit)[:4]
    if stop >= 6:
        checks.warn(
            f"theory.solution is inexact: A is too ill-conditioned for LSQR, which stopped at "
            f"|Ax - b| = {left * length:.3g}; pass a dense A if it fits in memory"
        )
    return divided(y, "C") * (length / size)


def _positive_definite(A: Any, r: np.ndarray) -> np.ndarray:
    """A^-1 r. Conjugate gradients go first, because a sparse factor may fill in."""
    length, jacobi = abs(r).max(), scipy.sparse.diags_array(1 / A.diagonal())
    x, failed = cg(A, r / length, rtol=_TOLERANCE, maxiter=1000, M=jacobi)
    return splu(A.tocsc(), "MMD_AT_PLUS_A").solve(r) if failed else x * length


def _shortened(system: System, A: Any, step: np.ndarray) -> np.ndarray:
    """Adds the null vector of A that gives `step` the least B-norm, from products with B alone."""
    solve = functools.partial(_least_squares, A, L=None, rounding=0.0)

    def times_B(v: np.ndarray) -> np.ndarray:
        return np.asarray(system.apply_B(jnp.asarray(v, system.b.dtype)), A.dtype)

    def null_part(v: np.ndarray) -> np.ndarray:
        return v - solve(A @ v)

    slope, n = times_B(step), len(step)
    operator = LinearOperator((n, n), lambda v: null_part(times_B(v)), dtype=A.dtype)
    enough = float(jnp.finfo(system.b.dtype).eps) ** 0.7 * np.linalg.norm(slope)
    change, failed = cg(operator, null_part(slope), rtol=0, atol=enough)
    if failed:
        checks.warn("theory.solution may not be the solution nearest x0: B is too ill-conditioned")
    return step - change
