"""The running means of x and z."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxals._tools.pytree import static
from jaxals.methods._parts import Part
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import Clock, Memory, State
from jaxals.sketches import System


class Averages(Part):
    """The means over the steps from `first` on.

    The sums are compensated: in float32 a plain running mean stops moving after about 10^4 steps.
    """

    first: int = static()
    owns: ClassVar = ("x_mean", "z_mean", "x_mean_lost", "z_mean_lost")
    products: ClassVar[int] = 1

    def start(self, system: System, x: jax.Array) -> Memory:
        z = jnp.zeros(system.p, x.dtype)
        return {"x_mean": x, "z_mean": z, "x_mean_lost": 0 * x, "z_mean_lost": z}

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        after = self.inner.step(sketch, state)
        terms = terms_after(self.first, Clock(state.rho, state.count, state.laps))
        of_x = merged(own, "x_mean", state.x - own["x_mean"], terms, after.x)
        return after, of_x | merged(own, "z_mean", state.z - own["z_mean"], terms, after.z)


def terms_after(first_step: int, clock: Clock) -> jax.Array:
    """How many iterates the means hold after the step that starts at this clock."""
    rho, count, laps = clock
    first = jnp.asarray(first_step, count.dtype)
    since = (count - first).astype(rho.dtype) + 1
    wrapped = (laps - (count < first).astype(laps.dtype)).astype(rho.dtype)
    return jnp.where((count >= first) | (laps > 0), since + 2.0**32 * wrapped, 0)


def merged(own: Memory, name: str, excess: jax.Array, terms: jax.Array, last: jax.Array) -> Memory:
    """A mean's entries, given the sum of its new terms less the mean. Until then it is `last`."""
    mean = own[name]
    change = excess / jnp.maximum(terms, 1).astype(mean.dtype) + own[f"{name}_lost"]
    moved = mean + change
    lost = jnp.where(terms > 0, change - (moved - mean), 0)
    return {name: jnp.where(terms > 0, moved, last), f"{name}_lost": lost}
