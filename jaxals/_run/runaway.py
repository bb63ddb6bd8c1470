"""The divergence of a nonlinear run that leaves x finite.

Full steps can throw x to where f is flat, as arctan is far out. Its gradient then vanishes, and the
run stands still without ever meeting infinity.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._tools import checks
from jaxals._tools.pytree import is_traced
from jaxals.sketches import System


def warn_of_runaway(system: System, first: jax.Array, last: jax.Array) -> None:
    """Warns if x has grown tenfold, and the residual shows that it has gone astray."""
    if is_traced((system, first, last)) or not last.is_fully_addressable:
        return
    start, end = (float(np.abs(np.asarray(x)).max()) for x in (first, last))
    if not 10 * (1 + start) < end < np.inf:  # most runs end here, without a pass over the data
        return
    before, _ = map(float, _size_and_slope(system, jnp.asarray(first, last.dtype)))
    after, slope = map(float, _size_and_slope(system, last))
    limits = jnp.finfo(last.dtype)
    flat = slope * end <= float(limits.eps) ** 0.5 * after
    lost = end * float(limits.eps) > 1 + start and after > before / 10
    overflows = end > float(limits.max) ** 0.5  # a square of x, which can zero the residual
    if after > 1000 * before or (after > before and flat) or lost or overflows:
        checks.warn(
            f"the iteration diverged: the largest entry of x went from {start:.3g} to {end:.3g}, "
            f"and that of the residual from {before:.3g} to {after:.3g}. Try a smaller rho or a "
            "nearer start.",
            RuntimeWarning,
        )


@jax.jit
def _size_and_slope(system: System, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    def size(x: jax.Array) -> jax.Array:
        r = system.unsketched_residual(x)
        return jnp.abs(jnp.maximum(r, 0) if system.one_sided else r).max()

    value, gradient = jax.value_and_grad(size)(x)
    return value, jnp.abs(gradient).max()
