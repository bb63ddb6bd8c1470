"""Warnings about a run that has failed."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.pytree import Tree
from jaxals.methods._state import State
from jaxals.sketches import System


def _failures(states: Tree, batch: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
    """For each state of a batch: whether its x is not finite, and whether its rho is negative."""

    def anywhere(flags: list[np.ndarray]) -> np.ndarray:
        return np.any([np.zeros(batch, bool), *(f.reshape(*batch, -1).any(-1) for f in flags)], 0)

    x, rho = (jax.tree.leaves(getattr(states, name, None)) for name in ("x", "rho"))
    return anywhere([~np.isfinite(a) for a in x]), anywhere([np.asarray(a) < 0 for a in rho])


def first_failure(states: Tree, axes: int) -> State | None:
    """The first state that has failed, in a batch on the host with so many leading axes."""
    wrong = np.argwhere(np.logical_or(*_failures(states, jax.tree.leaves(states)[0].shape[:axes])))
    return jax.tree.map(lambda leaf: np.array(leaf[*wrong[0]]), states) if len(wrong) else None


def warn_if_failed(system: System, x0: Tree, last: State) -> bool:
    """Reports a run that has failed, where its values can be seen, and tells whether it has."""
    seen = jax.tree.leaves([getattr(last, name, None) for name in ("x", "rho")])
    if is_traced(seen) or not all(getattr(a, "is_fully_addressable", True) for a in seen):
        return False
    (diverged, negative), message = _failures(last), None
    if diverged:
        message = (
            "x is not finite: the iteration diverged or met NaN. Check the update, the momentum, "
            "the schedule, any data built under jit, that a sampler's indices are below q, and "
            "that A suits the family. On a nonlinear system, check that f and its gradient are "
            "finite, and try a smaller rho or a nearer start."
        )
    elif negative:
        message = "the schedule made rho negative, which counts as 0"
    elif system.linearises_at_x and not system.is_linear and isinstance(last, State):
        message = _astray(system, x0, last.x)
    if message:
        checks.warn(message, RuntimeWarning)
    return bool(message)


def _astray(system: System, first: Tree, last: Tree) -> str | None:
    """A message if x has grown tenfold, and the residual shows that it has diverged.

    Full steps on a nonlinear system can throw x to where f is flat, as arctan is far out. Its
    gradient then vanishes, and the run stands still without ever meeting infinity.
    """
    if is_traced((system, first)):
        return None
    first = np.zeros(last.shape) if first is None else first
    start, end = (float(np.abs(np.asarray(x)).max()) for x in (first, last))
    if not 10 * (1 + start) < end < np.inf:  # most runs end here, without a pass over the data
        return None
    before, _ = map(float, _size_and_slope(system, jnp.asarray(first, last.dtype)))
    after, slope = map(float, _size_and_slope(system, last))
    limits = jnp.finfo(last.dtype)
    flat = slope * end <= float(limits.eps) ** 0.5 * after
    lost = end * float(limits.eps) > 1 + start and after > before / 10
    overflows = end > float(limits.max) ** 0.5  # a square of x, which can zero the residual
    if not (after > 1000 * before or (after > before and flat) or lost or overflows):
        return None
    return (
        f"the iteration diverged: the largest entry of x went from {start:.3g} to {end:.3g}, and "
        f"that of the residual from {before:.3g} to {after:.3g}. Try a smaller rho or a nearer "
        "start."
    )


@jax.jit
def _size_and_slope(system: System, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    def size(x: jax.Array) -> jax.Array:
        r = system.unsketched_residual(x)
        return jnp.abs(jnp.maximum(r, 0) if system.one_sided else r).max()

    value, gradient = jax.value_and_grad(size)(x)
    return value, jnp.abs(gradient).max()
