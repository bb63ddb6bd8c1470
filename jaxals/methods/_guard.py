"""The part next to a user's update, which turns its mistakes into errors that name them."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxals._tools import checks
from jaxals._tools.pytree import Tree
from jaxals.methods._parts import Part
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import Memory, State
from jaxals.sketches import System


class _Lent(State):
    """A state while an update has it."""

    def replace(self, **changes: Any) -> Self:
        if ignored := sorted(changes.keys() & {"rho", "key", "count", "laps"}):
            checks.warn(
                f"an update's change to state.{ignored[0]} is ignored, since the library advances "
                "it; set rho by c or a schedule, and keep numbers of your own in state.memory"
            )
        return super().replace(**changes)


class Guard(Part):
    """Checks that the update keeps the shapes of the state, and restores its precision."""

    def init(self, system: System, x: jax.Array) -> dict[str, Tree]:
        return checked_memory(self.inner.init(system, x), f"{type(self.inner).__name__}.init")

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        after, source = self.inner.step(sketch, _Lent(**vars(state))), type(self.inner).__name__
        if not isinstance(after, State):
            raise TypeError(
                f"{source}.step must return the state, as in state.replace(x=...); "
                f"got {type(after).__name__}"
            )
        memory = checked_change(state.memory, after.memory, f"{source}.step")
        x, z = sketch._point(after.x).x, _like(f"z from {source}.step", state.z, after.z)
        return state.replace(x=x, z=z, memory=memory), own


def checked_memory(memory: object, source: str) -> Memory:
    """What a user's function returned as a memory, as arrays."""
    if not isinstance(memory, dict) or not all(isinstance(name, str) for name in memory):
        raise TypeError(
            f"{source} must return a dict from names to arrays, got {type(memory).__name__}"
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), memory)


def checked_change(old: Memory, new: Memory, source: str) -> Memory:
    """The old memory with a user's new entries, which must keep their shapes."""
    if added := sorted(new.keys() - old.keys()):
        raise ValueError(f"{source} adds {added[0]!r} to the memory; start it in init")
    return old | {k: _like(f"memory[{k!r}] from {source}", old[k], v) for k, v in new.items()}


def _like(what: str, old: Tree, new: Tree) -> Tree:
    return jax.tree.map(lambda a, b: checks.like(what, b, a.shape, a.dtype), old, new)
