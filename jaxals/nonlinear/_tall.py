"""The small problem for M = JJ' with more equations than unknowns, from the SVD of J.

M is never formed. That would cost p^2 numbers, and square the condition number of a fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import largest, one_at_a_time
from jaxals._backend.derivatives import partial_jvp, with_jvp
from jaxals._tools.pytree import Tree


class Tall(NamedTuple):
    """J = U diag(values)^1/2 V', with zeros in `values` and in U past the rank. G is I."""

    J: jax.Array
    d: jax.Array
    U: jax.Array
    values: jax.Array
    V: jax.Array

    def reachable(self, r: jax.Array) -> jax.Array:
        """r, with zeros on the zero rows."""
        return jnp.where((self.J != 0).any(axis=1) | (r == 0), r, 0)

    def multiplier(self, r: jax.Array, z: jax.Array | None, G: None) -> jax.Array:
        """u = H (r + dz)."""
        # Off the range of J, H is 1/d, which would blow up the rounding in J'u once d is small.
        kept = self.d > float(jnp.finfo(r.dtype).eps) ** 0.5 * self.values[0]
        outside = jnp.where(kept, 1 / jnp.where(kept, self.d, 1), 0) * r
        if z is not None:
            r, outside, kept = r + self.d * z, outside + z, kept | (z != 0)
        # The branch also makes XLA compute its operand once. Two copies might be rounded apart.
        outside = lax.cond(largest(kept), lambda v: v - _parts(self, v)[1], jnp.zeros_like, outside)
        return _parts(self, r)[0] + outside

    def displacement(self, r: jax.Array, z: jax.Array | None, u: jax.Array) -> jax.Array:
        """J'u, found as the y that minimises |Jy - (r + dz)|^2 + d |y|^2.

        If the unknowns differ much in scale, u has lost the digits that the small ones need. This
        fit scales the columns, and so keeps them. Of several minimisers, y is the shortest.
        """
        J, d, v = self.J, self.d, r if z is None else r + self.d * z
        fixed = lax.stop_gradient(jnp.where(jnp.isfinite(J), J, 0))
        idle = ~fixed.any(axis=0)  # an unknown that no equation holds stays where it is
        stacked = jnp.vstack([fixed, jnp.diag(jnp.where(idle, 1, lax.stop_gradient(d) ** 0.5))])
        scale = abs(stacked).max(axis=0)
        U, singular, Vt = _svd(stacked / scale[None])
        real = (singular > (len(J) + 8) * float(jnp.finfo(J.dtype).eps) * singular[0])[:, None]
        W = jnp.where(real, Vt / jnp.where(real, singular[:, None], 1), 0) / scale[None]
        y = lax.stop_gradient(v @ U[: len(J)] @ W)
        # One refinement by the normal equations, which also gives y its derivatives.
        rest = (v - J @ y) @ J - d * y
        y += lax.custom_linear_solve(
            lambda y: d * y + (J @ y) @ J, rest, lambda _, w: (W @ w) @ W, symmetric=True
        )
        # The rows of `null` span the null space of J. If it has one, J'u gives the derivatives.
        null = jnp.where(real, 0, _svd(jnp.where(real, 0, Vt / scale[None]))[2][::-1])
        shortest = lax.stop_gradient(y - (null @ y) @ null) + (u @ J - lax.stop_gradient(u @ J))
        return jnp.where(real.all(), y, shortest)

    def loss(self, r: jax.Array, z: jax.Array | None, G: None) -> jax.Array:
        """f, without the part of r that no x can change."""
        total = r @ _parts(self, r)[0]
        if z is not None:
            solved, projected = _parts(self, z)
            total += self.d * z @ (projected - self.d * solved)
        return total / 2

    def weights(self, d: jax.Array) -> jax.Array:
        """1 / (d + values), and zero past the rank."""
        return jnp.where(self.values > 0, 1 / jnp.where(self.values > 0, d + self.values, 1), 0)


def _by_factors(tall: Tall, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """H P v and P v, where P projects on the range of J."""
    along = v @ tall.U
    return tall.U @ (tall.weights(tall.d) * along), tall.U @ along


def _by_normal_equations(arguments: tuple[Tall, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The same through J, for derivatives: those of an SVD are NaN at equal singular values."""
    tall, v = arguments
    J, V = tall.J, tall.V

    def solve(d: jax.Array, w: jax.Array) -> jax.Array:
        weights = lax.stop_gradient(tall.weights(d))
        return lax.custom_linear_solve(
            lambda y: d * y + (J @ y) @ J, w, lambda _, w: V @ (weights * (w @ V)), symmetric=True
        )

    zero = jnp.zeros_like(tall.d)
    return J @ solve(zero, solve(tall.d, v @ J)), J @ solve(zero, v @ J)


def _derivative(arguments: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    """Values from `_by_factors`, and derivatives of every order from `_by_normal_equations`."""
    rough, changes = partial_jvp(_by_normal_equations, arguments, tangents)
    exact = _by_factors(*lax.stop_gradient(arguments))
    return jax.tree.map(lambda a, b: a + (b - lax.stop_gradient(b)), exact, rough), changes


_parts = with_jvp(_by_factors, _derivative)


_svd = one_at_a_time(lambda J: tuple(jnp.linalg.svd(J, full_matrices=False)))


def problem(J: jax.Array, d: jax.Array) -> Tall:
    """Sets up the small problem, at the cost p n^2."""
    # LAPACK may never return from a J that is not finite. `move` turns such a J into NaN.
    U, singular, Vt = _svd(lax.stop_gradient(jnp.where(jnp.isfinite(J), J, 0)))
    real = singular > (len(J) + 8) * float(jnp.finfo(J.dtype).eps) * singular[0]
    return Tall(J, d, jnp.where(real[None, :], U, 0), jnp.where(real, singular**2, 0), Vt.T)
