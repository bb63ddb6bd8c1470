"""A sampler's memory, as entries of the state's whose names begin with "sampler."."""

import jax
import jax.numpy as jnp

from jaxals._tools import checks
from jaxals.methods._parts import Part
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import Memory, State
from jaxals.sampling import Sampler
from jaxals.sketches import System

_PREFIX = "sampler."


def has_memory(sampler: Sampler) -> bool:
    """Whether the rule has its own `init`."""
    return type(sampler).init is not Sampler.init


def recalled(memory: Memory) -> Memory:
    """The sampler's entries, under its own names for them."""
    return {k.removeprefix(_PREFIX): v for k, v in memory.items() if k.startswith(_PREFIX)}


class Remembering(Part):
    """Tells the sampler of each step."""

    sampler: Sampler

    def is_own(self, name: str) -> bool:
        return name.startswith(_PREFIX)

    def start(self, system: System, x: jax.Array) -> Memory:
        memory = self._checked(self.sampler.init(system), "init")
        return {_PREFIX + k: jnp.asarray(v, jnp.asarray(v).dtype) for k, v in memory.items()}

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        old, source = recalled(own), f"{type(self.sampler).__name__}.remember"
        new = self._checked(
            self.sampler.remember(sketch.system, dict(old), sketch.index), "remember"
        )
        if added := sorted(new.keys() - old.keys()):
            raise ValueError(f"{source} adds {added[0]!r} to the memory; start it in init")
        for name, value in new.items():
            what = f"memory[{name!r}] from {source}"
            own = own | {_PREFIX + name: checks.like(what, value, old[name].shape, old[name].dtype)}
        return self.inner.step(sketch, state), own

    def _checked(self, memory: object, member: str) -> Memory:
        if not isinstance(memory, dict) or not all(isinstance(name, str) for name in memory):
            raise TypeError(
                f"{type(self.sampler).__name__}.{member} must return a dict from names to arrays, "
                f"got {type(memory).__name__}"
            )
        return memory
