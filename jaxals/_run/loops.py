"""The loops around the steps: chunks, records and checkpoints.

A run is cut into chunks. Whatever does not depend on x (draws, penalties, small factorisations) is
worked out for a whole chunk at once, and reverse mode keeps only the state between chunks.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._methods import Method, State, iteration, penalty
from jaxals._methods.method import Clock, conformed
from jaxals._methods.state import Iterate
from jaxals._run import adjoint, lookahead, tracking
from jaxals._run.walk import Carry, Plan, eager, walk
from jaxals._tools.pytree import PyTree, at, nbytes, static
from jaxals.sampling import Tick
from jaxals.sketches import System

_CHUNK_STEPS = 1024
_CHUNK_BYTES = 2**20  # what a chunk reads ahead should stay in cache
_FEW_STEPS = 128  # with fewer, starting a chunk costs more than missing the cache
_REVERSE_BYTES = 2**24  # reverse mode keeps what a chunk reads
_CHECKPOINT_BYTES = 2**27  # past this, checkpoints are themselves recomputed

_Carry = tuple[State, jax.Array | None]  # with the sink of `Carry`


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

        def far_apart(carry: Any) -> Any:
            carry = self._advance(carry, every)
            return carry, jax.tree.map(lambda leaf: leaf[None], look(carry[0]))

        parts, records = [jax.tree.map(lambda a: a[None], look(state))], steps // every
        carry = state, self._sink()
        if records and (most := self._chunk_length(state) // every):
            for each, times in _split(records, most):
                carry, part = _repeat(partial(self._chunk, each, every, look), carry, times)
                parts.append(part)
        elif records:
            carry, part = _repeat(far_apart, carry, records)
            parts.append(part)
        history = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        return self._advance(carry, steps % every)[0], history

    def advance(self, state: State, steps: int) -> State:
        """Takes steps without recording."""
        return self._advance((state, self._sink()), steps)[0]

    @property
    def _grouped(self) -> bool:
        return lookahead.applies(self.method, self.system, 1, _CHUNK_STEPS)

    def _sink(self) -> jax.Array | None:
        return self.system.A.to_dense() if self._grouped else None

    def _advance(self, carry: _Carry, steps: int) -> _Carry:
        for length, times in _split(steps, self._chunk_length(carry[0])):
            # Storing r and z saves a second forward run, where they take no more room than x.
            keep = self.lanes == 1 and self._grouped and 2 * length <= len(carry[0].x)
            carry, _ = _repeat(partial(self._chunk, 1, length, lambda _: None), carry, times, keep)
        return carry

    def step_bytes(self, state: Any) -> int:
        """What one step reads of the system: a rough measure of its time."""
        return nbytes(jax.eval_shape(_reading, self, state))

    def _chunk_length(self, state: State) -> int:
        each = self.step_bytes(state)
        most = min(_CHUNK_STEPS, _REVERSE_BYTES // each)
        # An adaptive rule reads nothing ahead, and pays for a product with A in each chunk.
        cached = most if self.method.sampler._adaptive else max(_FEW_STEPS, _CHUNK_BYTES // each)
        if self.lanes == 1 and self._grouped:  # nor do these; see `keep` in `_advance`
            cached = max(cached, len(state.x) // 2)
        return max(4, min(most, cached))

    def _chunk(self, stretches: int, length: int, look: Any, carry: _Carry) -> tuple[_Carry, Any]:
        """Takes `stretches` times `length` steps, and looks after each stretch."""
        method, system, steps = self.method, self.system, stretches * length
        state, sink = carry
        clocks = method._clocks(state, steps)
        before = jax.tree.map(lambda leaf: leaf[:-1], clocks)
        plan = jax.vmap(lambda clock: self._plan(state.key, clock))(before)
        plans = jax.tree.map(lambda leaf: leaf.reshape(stretches, length, *leaf.shape[1:]), plan)
        ends = jax.tree.map(lambda leaf: leaf[length::length], clocks)

        def at_end(it: Iterate, end: Clock) -> State:
            return state.replace(**it._asdict(), **end._asdict())

        def stretch(carry: Carry, ahead: tuple[Plan, Clock]) -> Any:
            carry = walk(self.lanes)(method, system, self.coupling, carry, ahead[0])
            return carry, look(at_end(carry.it, ahead[1]))

        it = iteration.refreshed(system, Iterate(state.x, state.z, state.memory), steps)
        tracked = None if self.coupling is None else tracking.residuals(system, it)
        last, records = lax.scan(stretch, Carry(it, tracked, sink), (plans, ends))
        return (at_end(last.it, at(clocks, steps)), last.sink), records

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


def _repeat(
    body: Callable[..., Any], carry: _Carry, times: int, keep: bool = False
) -> tuple[_Carry, Any]:
    """Applies `body` again and again, and joins its records along their first axis.

    With `keep`, reverse mode stores the path of grouped steps and does not take them again.
    """

    def loop(body: Callable[..., Any], carry: _Carry, times: int, keep: bool) -> Any:
        policy = adjoint.KEEP_PATH if keep else None
        again = jax.checkpoint(lambda carry, _: body(carry), prevent_cse=False, policy=policy)
        carry, records = lax.scan(again, carry, None, times)
        return carry, jax.tree.map(lambda a: a.reshape(times * a.shape[1], *a.shape[2:]), records)

    if times < 16 or times * nbytes((carry[0].x, carry[0].memory)) <= _CHECKPOINT_BYTES:
        return loop(body, carry, times, keep)
    parts = []
    for inner, outer in _split(times, 2 * math.isqrt(times)):
        carry, part = loop(partial(loop, body, times=inner, keep=keep), carry, outer, keep=False)
        parts.append(part)
    return carry, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
