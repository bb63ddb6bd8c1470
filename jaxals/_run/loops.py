"""The loops around the steps: chunks, records and checkpoints.

A run is cut into chunks. Whatever does not depend on x (draws, penalties, small factorisations) is
worked out for a whole chunk at once, and reverse mode keeps only the state between chunks.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._methods import Method, State, iteration, penalty
from jaxals._methods.method import Clock, conformed
from jaxals._methods.state import Iterate
from jaxals._pytree import PyTree, at, nbytes, static
from jaxals._run import tracking
from jaxals._run.walk import Plan, eager, walk
from jaxals.sampling import Tick
from jaxals.sketches import System

_CHUNK_STEPS = 1024
_CHUNK_BYTES = 2**20  # what a chunk reads ahead should stay in cache
_FEW_STEPS = 128  # with fewer, starting a chunk costs more than missing the cache
_REVERSE_BYTES = 2**24  # reverse mode keeps what a chunk reads
_CHECKPOINT_BYTES = 2**27  # past this, checkpoints are themselves recomputed


class Runner(PyTree):
    """A method on a system, with what the fast paths compute once.

    Attributes:
        coupling: How each sketch's move changes every residual, for rules that look at all q.
        lanes: How many trajectories share these draws through an enclosing `vmap`.
    """

    method: Method
    system: System
    coupling: jax.Array | None
    lanes: int = static(default=1)

    @classmethod
    def prepare(cls, method: Method, system: System, steps: int) -> Self:
        """Builds the tables that pay for themselves in `steps` steps."""
        system = system._with_tables()
        return cls(method, system, tracking.coupling(method, system, steps))

    def trajectory(self, state: State, steps: int, every: int, record: Any) -> tuple[State, Any]:
        """What `run` returns."""
        state = conformed(self.method, self.system, state)
        if steps:
            state = state.replace(x=state.x)  # the state may have come from other data
        if record is None:
            return self.advance(state, steps), None

        def look(state: State) -> Any:
            return jax.tree.map(jnp.asarray, record(self.system, state))

        def far_apart(state: State) -> tuple[State, Any]:
            state = self.advance(state, every)
            return state, jax.tree.map(lambda leaf: leaf[None], look(state))

        parts, records = [jax.tree.map(lambda a: a[None], look(state))], steps // every
        if records and (most := self._chunk_length(state) // every):
            for each, times in _split(records, most):
                state, part = _repeat(
                    lambda s, n=each: self._chunk(s, n, every, look), state, times
                )
                parts.append(part)
        elif records:
            state, part = _repeat(far_apart, state, records)
            parts.append(part)
        history = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        return self.advance(state, steps % every), history

    def advance(self, state: State, steps: int) -> State:
        """Takes steps without recording."""
        for length, times in _split(steps, self._chunk_length(state)):
            state, _ = _repeat(
                lambda s, n=length: self._chunk(s, 1, n, lambda _: None), state, times
            )
        return state

    def step_bytes(self, state: Any) -> int:
        """What one step reads of the system: a rough measure of its time."""
        return nbytes(jax.eval_shape(_reading, self, state))

    def _chunk_length(self, state: State) -> int:
        each = self.step_bytes(state)
        most = min(_CHUNK_STEPS, _REVERSE_BYTES // each)
        # An adaptive rule reads nothing ahead, and pays for a product with A in each chunk.
        cached = most if self.method.sampler._adaptive else max(_FEW_STEPS, _CHUNK_BYTES // each)
        return max(4, min(most, cached))

    def _chunk(self, state: State, stretches: int, length: int, look: Any) -> tuple[State, Any]:
        """Takes `stretches` times `length` steps, and looks after each stretch."""
        method, system, steps = self.method, self.system, stretches * length
        clocks = method._clocks(state, steps)
        before = jax.tree.map(lambda leaf: leaf[:-1], clocks)
        plan = jax.vmap(lambda clock: self._plan(state.key, clock))(before)
        plans = jax.tree.map(lambda leaf: leaf.reshape(stretches, length, *leaf.shape[1:]), plan)
        ends = jax.tree.map(lambda leaf: leaf[length::length], clocks)

        def at_end(it: Iterate, end: Clock) -> State:
            return state.replace(**it._asdict(), **end._asdict())

        def stretch(carry: Any, ahead: tuple[Plan, Clock]) -> Any:
            carry = walk(self.lanes)(method, system, self.coupling, *carry, ahead[0])
            return carry, look(at_end(carry[0], ahead[1]))

        it = iteration.refreshed(system, Iterate(state.x, state.z, state.memory), steps)
        tracked = None if self.coupling is None else tracking.residuals(system, it)
        (it, _), records = lax.scan(stretch, (it, tracked), (plans, ends))
        return at_end(it, at(clocks, steps)), records

    def _plan(self, key: jax.Array, clock: Clock) -> Plan:
        d = penalty.reciprocal(clock.rho)
        drawn = self.method.sampler.draw(self.system, Tick(key, clock.count, clock.laps, d))
        return Plan(drawn, d, self.method._terms(clock))


@jax.jit
def _reading(runner: Runner, state: State) -> Any:
    method, system = runner.method, eager(runner.system)
    drawn, d, _ = runner._plan(state.key, Clock(state.rho, state.count, state.laps))
    index = iteration.choose(method, system, Iterate(state.x, state.z, state.memory), drawn, d)
    return drawn, iteration.prepare(system, index, d)


def _split(total: int, most: int) -> list[tuple[int, int]]:
    """Writes `total` as pairs (size, times) with sizes up to `most`.

    Each pair is compiled, so a size that divides the total is preferred.
    """
    if total <= most:
        return [(total, 1)] if total else []
    if divisors := [size for size in range(most, most // 3, -1) if total % size == 0]:
        size = max(divisors, key=lambda size: math.gcd(size, 8))  # steps go in groups of 4 or 8
        return [(size, total // size)]
    return [(most, total // most), (total % most, 1)]


def _repeat(body: Callable[..., Any], state: State, times: int) -> tuple[State, Any]:
    """Applies `body` again and again, and joins its records along their first axis."""

    def loop(body: Callable[..., Any], state: State, times: int) -> tuple[State, Any]:
        again = jax.checkpoint(lambda state, _: body(state), prevent_cse=False)
        state, records = lax.scan(again, state, None, times)
        return state, jax.tree.map(lambda a: a.reshape(times * a.shape[1], *a.shape[2:]), records)

    if times < 16 or times * nbytes((state.x, state.memory)) <= _CHECKPOINT_BYTES:
        return loop(body, state, times)
    parts = []
    for inner, outer in _split(times, 2 * math.isqrt(times)):
        state, part = loop(lambda state, n=inner: loop(body, state, n), state, outer)
        parts.append(part)
    return state, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
