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
        memory = self.inner.init(system, x)
        if not isinstance(memory, dict) or not all(isinstance(name, str) for name in memory):
            raise TypeError(
                f"{type(self.inner).__name__}.init must return a dict from names to arrays, "
                f"got {type(memory).__name__}"
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), memory)

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        after, source = self.inner.step(sketch, _Lent(**vars(state))), type(self.inner).__name__
        if not isinstance(after, State):
            raise TypeError(
                f"{source}.step must return the state, as in state.replace(x=...); "
                f"got {type(after).__name__}"
            )
        if new := sorted(after.memory.keys() - state.memory.keys()):
            raise ValueError(f"{source}.step adds {new[0]!r} to the memory; start it in init")

        def checked(name: str, old: Tree, new: Tree) -> Tree:
            what = f"{name} from {source}.step"
            return jax.tree.map(lambda a, b: checks.like(what, b, a.shape, a.dtype), old, new)

        memory = {k: checked(f"memory[{k!r}]", state.memory[k], v) for k, v in after.memory.items()}
        x, z = sketch._point(after.x).x, checked("z", state.z, after.z)
        return state.replace(x=x, z=z, memory=state.memory | memory), own
