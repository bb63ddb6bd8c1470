"""The small problem u = (dG + M)^-1 (r + dGz) for an M that may be any invertible matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import one_at_a_time


class Unsymmetric(NamedTuple):
    """An equation whose row and column of M are zero is skipped, as a zero row of A is."""

    M: jax.Array
    d: jax.Array
    shifted: jax.Array  # dG + M, with a 1 on the diagonal where it skips
    H: jax.Array  # its inverse, without a derivative

    def reachable(self, r: jax.Array) -> jax.Array:
        """r, with zeros on the equations that are skipped."""
        return jnp.where(_skipped(self.M) & (r != 0), 0, r)

    def multiplier(self, r: jax.Array, z: jax.Array | None, G: jax.Array | None) -> jax.Array:
        """u."""
        return self._solved(r if z is None else r + self.d * (z if G is None else G @ z))

    def loss(self, r: jax.Array, z: jax.Array | None, G: jax.Array | None) -> jax.Array:
        """The size of f, which here can have either sign."""
        total = jnp.vdot(r := self.reachable(r), self._solved(r))
        if z is not None:
            total += self.d * jnp.vdot(z if G is None else G @ z, self._solved(self.M @ z))
        return abs(total) / 2

    def _solved(self, v: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(
            lambda u: self.shifted @ u, v, lambda _, v: self.H @ v, lambda _, v: v @ self.H
        )


def unsymmetric(M: jax.Array, G: jax.Array | None, d: jax.Array) -> Unsymmetric:
    """Sets up the small problem."""
    d, identity = d.astype(M.dtype), jnp.eye(len(M), dtype=M.dtype)
    shifted = M + d * (identity if G is None else G)
    shifted += jnp.diag(_skipped(shifted).astype(M.dtype))
    fixed = lax.stop_gradient(shifted)
    H = 1 / fixed if len(M) == 1 else one_at_a_time(jnp.linalg.inv)(fixed)
    return Unsymmetric(M, d, shifted, H)


def _skipped(M: jax.Array) -> jax.Array:
    return ((M == 0) & (M.T == 0)).all(axis=1)


def faults(grams: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether any M of a stack is not symmetric, and whether any has a negative eigenvalue."""
    M = jnp.nan_to_num(grams, posinf=0, neginf=0)
    eps, sizes = float(jnp.finfo(M.dtype).eps), abs(M).max(axis=(1, 2))
    rounding = eps**0.5 * sizes + 100 * eps * sizes.max()
    skew = abs(M - M.conj().swapaxes(1, 2)).max(axis=(1, 2))
    least = M[:, 0, 0].real if M.shape[1] == 1 else lax.map(jnp.linalg.eigvalsh, M)[:, 0]
    return (skew > rounding).any(), (least < -rounding).any()
