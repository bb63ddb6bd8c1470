"""The shortcut that the others build on: plan a whole chunk at once, and then take its steps.

Its condition is that the method has `Method.step`, whose first half needs no x. Draws, penalties
and small problems are then worked out for many steps by one vectorised operation each.
"""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax

from jaxals._backend.in_place import at
from jaxals._backend.residuals import checkpointed
from jaxals._run.loop import CHUNK_BYTES, CHUNK_STEPS, Chunk, Look, Loop
from jaxals._tools import loops
from jaxals._tools.loops import Count
from jaxals._tools.pytree import Tree, nbytes
from jaxals.methods._kept import rounded_afresh
from jaxals.methods._method import Method, clocks, stepper_of
from jaxals.methods._state import Clock, Iterate, State
from jaxals.methods._step import Plan, Stepper
from jaxals.sketches import System

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")

_CACHE_BYTES = 2**22  # what a chunk reads ahead should stay in cache,
_FEW_STEPS = 128  # but with fewer steps, starting a chunk costs more than missing the cache


def scan_steps(
    step: Callable[[Carry, X], tuple[Carry, Y]], carry: Carry, plans: X, count: Count
) -> tuple[Carry, Y]:
    """`loops.scan` of a step, with a checkpoint wherever reverse mode can follow."""
    return loops.scan(checkpointed(step) if count is None else step, carry, plans, count)


@jax.jit
def first_step(method: Method, system: System) -> tuple[Stepper, Iterate, Plan]:
    """What a run's first step is given. The shortcuts trace that step to see what it does."""
    state = method.init(system, jax.random.key(0))
    stepper = stepper_of(method, system, state.key)
    return stepper, Iterate.of(state), stepper.plan(Clock(state.rho, state.count, state.laps))


class Planned(Loop):
    """A subclass changes `steps`, the loop over the steps between two records."""

    name: ClassVar[str] = "planned"
    shortest_interval: ClassVar[int] = 1  # with records closer together than this, it does not pay
    for_derivatives: ClassVar[bool] = False  # whether it pays only where they may be taken

    method: Method

    @classmethod
    def why_not(cls, method: Method, system: System) -> str | None:
        """Why the shortcut does not apply, if it does not. This is only ever traced."""
        return None

    @classmethod
    def fewest_steps(cls, system: System) -> int:
        """The steps from which it pays."""
        return 0

    def step_bytes(self, state: State) -> tuple[int, int]:
        method, system = self.method, self.system
        planned = nbytes(first_step.eval_shape(method, system)[2])
        rows = method.step_cost(system)[0] if method.sampler.is_adaptive else 0
        return planned, planned + int(rows) * nbytes(system.A) // system.A.shape[0]

    def chunk_length(self, state: State, differentiable: bool = False) -> int:
        planned = self.step_bytes(state)[0]
        # A gradient for A stores the entries of x that each step may have read.
        read = differentiable * nbytes(state.z) * getattr(self.system.A, "longest_row", 0)
        cached = max(_FEW_STEPS, _CACHE_BYTES // planned)
        return max(4, min(CHUNK_STEPS, cached, CHUNK_BYTES // max(planned, read)))

    def chunk(self, state: State, chunk: Chunk, look: Look) -> tuple[State, Tree]:
        stepper = stepper_of(self.method, self.system, state.key)
        carry, times, plans = self.planned(state, chunk)

        def interval(carry: Iterate, plans: Plan, end: jax.Array, count: Count) -> Tree:
            carry = self.steps(stepper, carry, plans, count)
            return carry, look(stepper.state(carry, at(times, end)))

        carry, records = chunk.scan(interval, carry, plans)
        return stepper.state(carry, at(times, chunk.taken)), records

    def planned(self, state: State, chunk: Chunk) -> tuple[Iterate, Clock, Plan]:
        """The first iterate of a chunk, its clock before and after every step, and its plans."""
        state = rounded_afresh(self.system, state, chunk.taken)
        times = clocks(self.method, self.system, state, chunk.steps)
        stepper = stepper_of(self.method, self.system, state.key)
        plans = jax.vmap(stepper.plan)(jax.tree.map(lambda leaf: leaf[:-1], times))
        return Iterate.of(state), times, plans

    def steps(self, stepper: Stepper, iterate: Iterate, plans: Plan, count: Count) -> Iterate:
        """The iterate after the planned steps, or after the first `count`."""

        def step(iterate: Iterate, plan: Plan) -> tuple[Iterate, None]:
            return stepper.step(iterate, plan)[0], None

        return scan_steps(step, iterate, plans, count)[0]
