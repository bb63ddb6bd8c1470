"""The vector that some families keep beside x, such as the residual Ax - b of `columns`."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import largest
from jaxals.methods._parts import Part
from jaxals.methods._sketch import Pair, Sketch
from jaxals.methods._state import STALE, Iterate, Memory, State
from jaxals.sketches import System


class KeptVector(Part):
    """Holds it as "kept". One that follows from x has an "age": the steps since it was fresh."""

    owns: ClassVar = ("kept", "age")

    def start(self, system: System, x: jax.Array) -> Memory:
        if (kept := system.kept_at(x)) is None:
            return {"kept": system.kept_start()}
        return {"kept": kept, "age": jnp.int32(STALE)}

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        after = self.inner.step(sketch, state)
        return after, own | {"kept": sketch._final_pair(after.x)[1]}


def paired(system: System, state: State | Iterate) -> Pair:
    """x as its family takes it."""
    return (state.x, state.memory["kept"]) if system.keeps_vector else state.x


def unpaired(pair: Pair, iterate: Iterate) -> Iterate:
    """The iterate with the x, and any kept vector, of this pair."""
    if isinstance(pair, tuple):
        return iterate._replace(x=pair[0], memory=iterate.memory | {"kept": pair[1]})
    return iterate._replace(x=pair)


def refreshed(system: System, state: State, steps: int | jax.Array) -> State:
    """Recomputes a kept residual if it is due, and ages it by the steps about to be taken.

    Once in eight passes over the columns costs about a sixteenth of the time.
    """
    memory = state.memory
    if not system.keeps_vector or "age" not in memory:
        return state

    def recompute() -> Memory:
        fresh = memory | {"kept": system.kept_at(state.x), "age": jnp.zeros_like(memory["age"])}
        if "kept_velocity" in memory:
            fresh["kept_velocity"] = jax.jvp(system.kept_at, (state.x,), (memory["velocity"],))[1]
        return fresh

    memory = lax.cond(largest(memory["age"]) >= 8 * (system.q or 1), recompute, lambda: memory)
    return state.replace(memory=memory | {"age": memory["age"] + steps})


def rounded_afresh(system: System, state: State, steps: int | jax.Array) -> State:
    """`refreshed`, where the kept residual is right but for rounding, and so keeps its derivative.

    The derivative of a branch that might read A would cost all of A, whether or not it is taken.
    """
    old = state.memory
    if not system.keeps_vector or "age" not in old:
        return state
    fresh = refreshed(*lax.stop_gradient((system, state)), steps).memory
    names = [name for name in ("kept", "kept_velocity") if name in old]
    kept = {name: fresh[name] + (old[name] - lax.stop_gradient(old[name])) for name in names}
    return state.replace(memory=old | kept | {"age": fresh["age"]})
