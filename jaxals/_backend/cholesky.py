"""The inverse Cholesky factor of a small matrix, or of many under `vmap`."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxals._backend.batching import one_at_a_time, with_vmap
from jaxals._backend.in_place import at

_SMALL = 16  # up to this order, a call to LAPACK costs more than the factorisation


def inverse_cholesky(K: jax.Array) -> jax.Array:
    """The lower triangular W with W'W = K^-1, without a derivative.

    It is not finite unless K is positive definite.
    """
    if len(K) > _SMALL:
        return one_at_a_time(_by_lapack)(K)
    return _by_elimination(lax.stop_gradient(K)[:, :, None])[:, :, 0]


def _by_lapack(K: jax.Array) -> jax.Array:
    L = lax.linalg.cholesky(K, symmetrize_input=False)
    return solve_triangular(L, jnp.eye(len(K), dtype=K.dtype), lower=True)


def _eliminated(K: jax.Array) -> jax.Array:
    """For matrices along the last axis, where one instruction serves several."""
    places = jnp.arange(len(K), dtype=jnp.int32)[:, None]

    def eliminate(j: jax.Array, T: jax.Array) -> jax.Array:
        # In place: left of the pivot T holds L^-1, and right of it what remains of K.
        row = at(T, j)
        scale = lax.rsqrt(at(row, j).real).astype(K.dtype)[None]
        column = jnp.where(places > j, scale * row.conj(), 0)
        row = scale * jnp.where(places == j, 1, row)
        rest = jnp.where(places[None] == j, 0, T) - column[:, None] * row[None]
        return jnp.where(places[:, None] == j, jnp.where(places > j, 0, row)[None], rest)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(K)), eliminate, K)


def _with_more(size: int, in_axes: tuple[int], K: jax.Array) -> jax.Array:
    last = jnp.moveaxis(K, 0, 2)
    W = _by_elimination(last.reshape(*last.shape[:2], -1))
    return jnp.moveaxis(W.reshape(last.shape), 2, 0)


_by_elimination = with_vmap(_eliminated, _with_more)
