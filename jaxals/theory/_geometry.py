"""A system's B as a matrix, and the small tools that all of the theory shares."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxals.sketches import System, _system


def check_system(system: Any) -> None:
    """Refuses what is not a system of equations."""
    _system.check_system(system)
    _system.check_linear(system, "the theory", "measure it with jaxals.sweep")
    _system.check_symmetric(system, "the theory")
    if system.one_sided:
        raise ValueError(
            "system holds inequalities, and the feasible point that a run reaches depends on its "
            "draws, so there is no x*; follow it with metrics.residual()"
        )


def adjoint(M: Any) -> Any:
    """M', for each matrix of a stack."""
    return M.conj().swapaxes(-1, -2)


def cutoff(A: Any) -> float:
    """The relative size below which a singular value of A is put down to rounding."""
    return (8 + max(A.shape) ** 0.5) * float(jnp.finfo(A.dtype).eps)


def tabulated(function: Any, order: int, dtype: Any) -> jax.Array:
    """The matrix of a linear function."""
    return jax.vmap(function, out_axes=1)(jnp.eye(order, dtype=dtype))


def is_euclidean(system: System) -> bool:
    """Tells whether the family leaves B at its default."""
    return type(system).apply_B is System.apply_B


@jax.jit
def root_of_B(system: System) -> jax.Array:
    """A lower triangular L with L L' = B, once any null space of B is filled in.

    Cholesky has a derivative at repeated eigenvalues, which the symmetric root has not.
    """
    # One column at a time: a sparse product with n columns would hold n copies of the entries.
    B = lax.map(system.apply_B, jnp.eye(system.A.shape[1], dtype=system.b.dtype)).T
    fixed = lax.stop_gradient(B)
    diagonal = jnp.diagonal(fixed).real
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1)).astype(B.dtype)
    values, vectors = jnp.linalg.eigh(fixed / scale[:, None] / scale[None, :])
    null = jnp.where((values <= cutoff(B) * values[-1])[None, :], scale[:, None] * vectors, 0)
    return jnp.linalg.cholesky(B + null @ adjoint(null))
