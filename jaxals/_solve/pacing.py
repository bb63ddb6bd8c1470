"""The momentum of a solve, set from its checked residuals.

The adaptive rule reads its rate from a few sketched residuals. With few large blocks these are so
noisy that beta stays far too low. So after a stage's first round the gap g, in
beta = (1 - g) / (1 + g), follows the steps that the last tenfold fall of the residual took.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxals._methods import momentum
from jaxals._methods.state import Iterate
from jaxals._solve.judge import Verdict
from jaxals.sketches import System

# With too much momentum a tenfold fall takes ln(10) / g steps. A larger factor lets g rise.
_DAMPING = 3.5


def start(it: Iterate) -> Iterate:
    """Adds the record that `paced` keeps."""
    return it.remembering(pacing=jnp.zeros(4, it.x.real.dtype), anchor=it.point)


def paced(system: System, it: Iterate, before: Verdict, after: Verdict) -> Iterate:
    """Sets the momentum of one right-hand side after a round."""
    mark, since, decade, floor = it.memory["pacing"]
    mark = jnp.where(since == 0, before.value, mark)
    since += (after.steps - before.steps).astype(since.dtype)
    decades = jnp.log10(mark / after.value)
    decade = jnp.where(decades >= 1, since / decades, decade)
    since = jnp.where(decades >= 1, 0, since)
    gap = _DAMPING / jnp.maximum(jnp.maximum(decade, since), 4 * _DAMPING)

    # Where a few rare lines matter, eta = p/2n is too bold, and only damping keeps it stable.
    rising = (before.last > 30 * after.value) & (after.last > 4 * before.last)
    unstable = rising | (after.last > 300 * before.last)
    floor = jnp.where(unstable, jnp.minimum(3 * jnp.maximum(gap, floor), 0.5), floor)
    # Going back also discards the rounding that a large x leaves in the null space of A.
    back = momentum.start(it.moved_to(it.memory["anchor"]), True)
    it = _where(unstable, back, it)
    it = it.remembering(anchor=_where(after.last <= after.value, it.point, it.memory["anchor"]))
    it = it.remembering(pacing=jnp.stack([mark, since, decade, floor]))
    # Momentum stirs up the residual and can hide real progress. A calm round shows it.
    calm = after.idle % 6 == 5
    return momentum.held(it, jnp.where(calm, 0.5, jnp.maximum(gap, floor)), system)


def _where(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
