"""The point x* that the methods tend to."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, cg

from jaxals._backend.tracing import is_traced
from jaxals._matrices import Matrix
from jaxals._solve import lstsq, operator
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals.sketches import System
from jaxals.sketches._columns import Columns
from jaxals.sketches._coordinates import Coordinates
from jaxals.sketches._gaussian import GaussianLS, GaussianPD
from jaxals.sketches._general import AnyMetric, Formed
from jaxals.sketches._spectral import Spectral
from jaxals.theory._geometry import adjoint, check_system, cutoff, is_euclidean, root_of_B

# These B vanish on the null space of A, so they cannot tell one solution from another.
_B_FROM_A = (Coordinates, GaussianPD, Spectral, Columns, GaussianLS)


@entry
def solution(system: System, x0: Any = None) -> jax.Array:
    """The solution nearest x0: x* = x0 - B^-1 A'(A B^-1 A')^+ (A x0 - b) (eq. 22).

    If Ax = b has no solution, this is the minimiser of |Ax - b| nearest x0, which `columns`,
    `gaussian_ls` and `extended` tend to, and the other families hover around. If B = A'A is
    singular it is the minimiser nearest x0 in the Euclidean norm; a run may reach another, at
    B-distance zero from it.

    Dense A costs one SVD, and sparse A one `jaxals.lstsq`. x* is differentiable
    wherever the rank of A is constant.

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
    if not system.A.sparse:
        return _dense(system, x0, _root(system) if known else root_of_B(system))
    if known:
        return _nearest(system.A, system.b, x0, _root(system))
    if is_traced((system, x0)):
        raise TypeError(
            f"system is sparse and {type(system).__name__} has its own B, so its solution cannot "
            "be traced; call theory.solution outside jit, vmap and grad, or make A dense"
        )
    return x0 + _shortened(system, _nearest(system.A, system.b, x0, None) - x0)


def _root(system: System) -> jax.Array | None:
    """L with L L' = B, a vector if it is diagonal, or None if B makes no difference to x*."""
    if not isinstance(system, AnyMetric | Formed) or system.B is None:
        return None
    return system.B.array**0.5 if system.B.factor is None else system.B.factor


def _divided(L: jax.Array | None, V: jax.Array, trans: str) -> jax.Array:
    """L^-1 V, or L'^-1 V if `trans` is "C", for an L of `_root`."""
    if L is None:
        return V
    if L.ndim == 1:
        return (V.T / L.reshape((1,) * (V.ndim - 1) + L.shape)).T
    return jax.scipy.linalg.solve_triangular(L, V, trans, lower=True)


@jax.jit
def _dense(system: System, x0: jax.Array, L: jax.Array | None) -> jax.Array:
    A, divided = system.A.to_dense(), functools.partial(_divided, L)
    inverse = divided(jnp.linalg.pinv(adjoint(divided(adjoint(A), "N")), rtol=cutoff(A)), "C")
    x = x0 + inverse @ (system.b - A @ x0)
    return x + inverse @ (system.b - A @ x)  # an explicit inverse alone leaves a large residual


def _nearest(A: Matrix, b: jax.Array, x0: jax.Array, L: jax.Array | None) -> jax.Array:
    """The minimiser of |Ax - b| with the least |L'(x - x0)|."""
    if L is not None:
        whitened = operator(lambda y: A @ _divided(L, y, "C"), A.shape)
        shortest = _nearest(whitened, b - A @ x0, 0 * x0, None)  # type: ignore[arg-type]
        return x0 + _divided(L, shortest, "C")
    found = lstsq(A, b, x0=x0)
    if not is_traced(converged := found.converged) and not converged:
        checks.warn(f"theory.solution is inexact: {found.message}")
    return found.x


def _shortened(system: System, step: jax.Array) -> jax.Array:
    """Adds the null vector of A that gives `step` the least B-norm, from products with B alone."""
    A, zero = system.A, 0 * step

    def projected(v: ArrayLike) -> np.ndarray:
        """The part of Bv in the null space of A."""
        Bv = system.apply_B(jnp.asarray(v, A.dtype))
        return np.array(Bv - _nearest(A, A @ Bv, zero, None))

    enough = float(jnp.finfo(A.dtype).eps) ** 0.7 * np.linalg.norm(system.apply_B(step))
    restricted = LinearOperator((len(step), len(step)), projected, dtype=A.dtype)
    change, failed = cg(restricted, projected(step), rtol=0, atol=enough)
    if failed:
        checks.warn("theory.solution may not be the solution nearest x0: B is too ill-conditioned")
    return step - change
