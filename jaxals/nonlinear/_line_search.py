"""The safeguard of subspace Newton: backtracking to the condition of Armijo (1966)."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import largest
from jaxals.nonlinear._function import Function
from jaxals.nonlinear._system import fault_of

_SHARE = 1e-4  # of the fall that the slope promises


def safe_fraction(f: Function, x: jax.Array, step: jax.Array) -> jax.Array:
    """The first t of 1, 1/2, 1/4, ... at which f(x + t step) has fallen, or 0 if there is none."""
    eps = float(jnp.finfo(x.dtype).eps)
    value, gradient = f.with_gradient(x)
    slope = gradient @ step

    def falls(t: jax.Array) -> jax.Array:
        there, gradient = f.with_gradient(x + t * step)
        seen = there <= value + _SHARE * t * jnp.minimum(slope, 0) + 4 * eps * jnp.abs(value)
        # Over a short step, rounding hides the fall in f. But if f is convex and its slope at the
        # end of the step is not positive, it has fallen.
        short = t * jnp.abs(step).max() <= eps ** (1 / 3) * jnp.abs(x).max()
        return seen | (short & (gradient @ step <= 0) & jnp.isfinite(there))

    def halved() -> jax.Array:
        t = jnp.where(slope < 0, jnp.full_like(value, 0.5), 0)
        t = lax.while_loop(lambda t: (t > eps**2) & ~falls(t), lambda t: t / 2, t)
        return jnp.where(whole | _is_quadratic(f, x, step), 1, jnp.where(t > eps**2, t, 0))

    whole = falls(jnp.ones_like(value))
    return lax.cond(largest(~whole), halved, lambda: jnp.ones_like(value)) + fault_of(value)


def _is_quadratic(f: Function, x: jax.Array, step: jax.Array) -> jax.Array:
    """Whether the Hessian acts alike on the step at both its ends, and at the origin.

    The origin tells a quadratic from a loss that only looks like one far out, as the logistic does.
    """

    def curvature(at: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, changes = jax.jvp(f.with_gradient, (at,), (step,))
        return values[0], changes[1]

    values, products = jax.vmap(curvature)(jnp.stack([x, x + step, jnp.zeros_like(x)]))
    slack = 16 * float(jnp.finfo(x.dtype).eps) * jnp.abs(products[0]).max()
    return (jnp.abs(products - products[:1]).max() < slack) & jnp.isfinite(values).all()
