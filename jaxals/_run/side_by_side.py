"""The points of a sweep's grid as one loop, which reads each line of A once for all of them.

Its condition is that each sketch is one dense line, that the step is `reduced` with no memory, and
that the draws are the same at every point. The steps are then `grouped`.

`vmap` of a whole loop would put the points first in memory. Here `vmap` is inside the loop and they
go last, where one instruction serves several.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxals._run import grouped
from jaxals._run.loop import Chunk
from jaxals._run.planned import Planned
from jaxals._tools.loops import Count
from jaxals._tools.pytree import Tree
from jaxals.methods._method import Method, stepper_of
from jaxals.methods._parameters import find, with_parameters
from jaxals.methods._sketch import Prepared
from jaxals.methods._state import Clock, Iterate, State
from jaxals.methods._step import Plan, Stepper
from jaxals.sketches import System

Points = dict[str, jax.Array]  # for each parameter that varies, its value at every point

_CHUNK_STEPS = 256  # so that the plans of all the points stay in cache


# The axis of the points in each field, as `vmap` takes it. They share what has None.
STATE_AXES: Tree = State(x=0, z=0, rho=0, key=None, count=None, laps=None, memory=0)  # type: ignore[arg-type]
_CLOCK_AXES: Tree = Clock(rho=-1, count=None, laps=None)  # type: ignore[arg-type]
_PLAN_AXES: Tree = Plan(_CLOCK_AXES, -1, None, Prepared(None, -1, None, -1))  # type: ignore[arg-type]


class SideBySide(Planned):
    """Its states have the axes `STATE_AXES`."""

    name: ClassVar[str] = "side_by_side"

    points: Points

    @classmethod
    def why_not_for(cls, method: Method, system: System, names: tuple[str, ...]) -> str | None:
        """Why a grid over these parameters cannot go side by side, if it cannot."""
        if reason := grouped.why_not_in_groups(method, system):
            return reason
        values = (find(method, name, "grid").value for name in names)
        points = {
            name: jnp.asarray(1.0 if callable(v) else v)[None]
            for name, v in zip(names, values, strict=True)
        }
        state = method.init(system, jax.random.key(0))
        states = jax.vmap(lambda: state, out_axes=STATE_AXES, axis_size=1)()
        try:
            cls(method, system, points).planned(states, Chunk(1, 1, None))
        except ValueError:  # `vmap` found that the draws are not the same
            return "the draws depend on rho, or on a parameter of the grid"
        return None

    def begun(self, state: State) -> State:
        return self._at_each_point(Planned.begun, STATE_AXES, state)

    def chunk_length(self, state: State, differentiable: bool = False) -> int:
        return min(super().chunk_length(state, differentiable), _CHUNK_STEPS)

    def planned(self, state: State, chunk: Chunk) -> tuple[Iterate, Clock, Plan]:
        axes = 0, _CLOCK_AXES, _PLAN_AXES
        return self._at_each_point(lambda loop, state: loop.planned(state, chunk), axes, state)

    def steps(self, stepper: Stepper, iterate: Iterate, plans: Plan, count: Count) -> Iterate:
        def step(point: Points, z: jax.Array, plan: Plan, r: jax.Array) -> grouped.Arrays:
            own = stepper_of(with_parameters(self.method, point), self.system, stepper.key)
            return grouped.small_step(own, z, plan, r)

        together = partial(jax.vmap(step, (0, -1, _PLAN_AXES, -1), -1), self.points)
        iterate = jax.tree.map(jnp.transpose, iterate)
        iterate = grouped.in_groups(self.system, together, iterate, plans, count)
        return jax.tree.map(jnp.transpose, iterate)

    def _at_each_point(
        self, function: Callable[[Planned, State], Tree], out_axes: Tree, state: State
    ) -> Tree:
        def one(point: Points, state: State) -> Tree:
            return function(Planned(with_parameters(self.method, point), self.system), state)

        return jax.vmap(one, (0, STATE_AXES), out_axes)(self.points, state)
