"""A sampler's memory, as entries of the state's whose names begin with "sampler."."""

import jax

from jaxals.methods._guard import checked_change, checked_memory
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
        source = f"{type(self.sampler).__name__}.init"
        return _stored(checked_memory(self.sampler.init(system), source))

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        source = f"{type(self.sampler).__name__}.remember"
        new = self.sampler.remember(sketch.system, recalled(own), sketch.index)
        new = checked_change(recalled(own), checked_memory(new, source), source)
        return self.inner.step(sketch, state), _stored(new)


def _stored(memory: Memory) -> Memory:
    return {_PREFIX + name: value for name, value in memory.items()}
