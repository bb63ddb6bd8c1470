"""Parts: updates that wrap another, and own their entries of `state.memory`."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxals._backend.in_place import clipped
from jaxals._tools.pytree import Tree, Work, name_of
from jaxals.methods import _rho
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import Memory, State
from jaxals.methods._update import Update
from jaxals.sketches import System


class Part(Update):
    """Adds something to the `inner` update, which never sees the entries that this part `owns`."""

    inner: Update
    owns: ClassVar[tuple[str, ...]] = ()
    products: ClassVar[int] = 0  # its flops, in products with the sketch's rows

    def is_own(self, name: str) -> bool:
        """Whether an entry of the memory is this part's."""
        return name in self.owns

    def start(self, system: System, x: jax.Array) -> Memory:
        """This part's first entries."""
        return {}

    @abc.abstractmethod
    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        """Takes the inner step, and returns the state with this part's new entries."""

    def displaced(self, state: State, x: jax.Array) -> State:
        """The state after an outer part has put x elsewhere."""
        return state.replace(x=x)

    def init(self, system: System, x: jax.Array) -> dict[str, Tree]:
        memory = self.inner.init(system, x)
        if taken := sorted(filter(self.is_own, memory)):
            raise ValueError(
                f"the update's memory has {taken[0]!r}, which this run needs for its "
                f"{name_of(self).replace('_', ' ')}; give the entry another name"
            )
        return memory | self.start(system, x)

    def step(self, sketch: Sketch, state: State) -> State:
        own = {name: value for name, value in state.memory.items() if self.is_own(name)}
        after, own = self.around(sketch, self._hidden(state), own)
        return after.replace(memory=after.memory | own)

    def loss(self, sketch: Sketch, state: State, r: jax.Array) -> jax.Array:
        return self.inner.loss(sketch, self._hidden(state), r)

    def step_cost(self, system: System) -> Work:
        rows, flops = self.inner.step_cost(system)
        return rows, flops + self.products * system.residual_cost()[1]

    def _hidden(self, state: State) -> State:
        return state.replace(memory={k: v for k, v in state.memory.items() if not self.is_own(k)})


class Relaxation(Part):
    """Every move along the sketch is multiplied by omega, a number or a schedule."""

    omega: _rho.Scheduled

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        omega = self.omega
        if callable(omega):
            k = _rho.step_number(state.count, state.laps)
            omega = _rho.value_of(
                "relaxation", omega, k, (sketch.system, sketch._sampler), state.rho.dtype
            )
        return self.inner.step(sketch.replace(relaxation=omega), state), own


class Bounds(Part):
    """x is clipped after each step."""

    inner: Part
    ends: tuple[jax.Array, jax.Array]
    products: ClassVar[int] = 1

    def start(self, system: System, x: jax.Array) -> Memory:
        if system.kept_at(x) is not None:
            raise ValueError("bounds cannot apply to a family that keeps the residual Ax - b")
        return {}

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        after = self.inner.step(sketch, state)
        x = after.x
        lower, upper = (end.astype(x.dtype) for end in self.ends)
        if sketch._point(x).u is None:
            return self.inner.displaced(after, clipped(x, lower, upper)), own
        inside = sketch.system.clip_after_move(sketch._selected, x, lower, upper)
        return self.inner.displaced(after, inside), own

    def displaced(self, state: State, x: jax.Array) -> State:
        return self.inner.displaced(state, x)


class Safeguard(Part):
    """The step goes only as far as the system allows, and z shrinks with it."""

    inner: Part

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        after = self.inner.step(sketch, state)
        t = sketch.system.safe_step_fraction(state.x, after.x)
        x = jnp.where(t == 1, after.x, state.x + t * (after.x - state.x))
        return self.inner.displaced(after.replace(z=t * after.z), x), own
