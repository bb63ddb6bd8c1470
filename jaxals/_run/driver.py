"""The loops round the steps: a run is cut into chunks, and a chunk into intervals between records.

Outside a transformation the number of steps is traced, so that one compiled program serves every
length. Inside one it is a Python integer, which reverse mode needs.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend import residuals
from jaxals._backend.batching import largest
from jaxals._backend.in_place import put
from jaxals._run.loop import Chunk, Look, Loop, Record
from jaxals._tools.loops import Count
from jaxals._tools.pytree import Number, Tree, nbytes
from jaxals.methods._state import State

MOST_STEPS = 2**30  # in one call with traced steps, since they are counted in 32 bits
_CHECKPOINT_BYTES = 2**27  # past this, what reverse mode stores of the chunks is itself recomputed

Steps: TypeAlias = int | jax.Array
Records: TypeAlias = Tree  # what a `Record` returns, stacked along a first axis
Turn: TypeAlias = Callable[[State], tuple[State, Records]]


def trajectory(
    loop: Loop, state: State, steps: Steps, every: int, record: Record | None, capacity: int = 0
) -> tuple[State, Records]:
    """The last state, and the records after 0, `every`, 2 `every`, ... steps.

    Traced steps may be at most `capacity` times `every`. There are then `capacity` + 1 records:
    those above, one after the last step if none was due there, and padding.
    """
    state = loop.begun(state)
    if record is None:
        return advance(loop, state, steps), None
    look, longest = _looking(loop, record), loop.chunk_length(state, isinstance(steps, int))
    every = every if isinstance(steps, int) else min(every, MOST_STEPS)

    def intervals(number: int, count: Count, state: State) -> tuple[State, Records]:
        if every <= longest:
            return loop.chunk(state, Chunk(number, every, count), look)
        state = advance(loop, state, every if count is None else count, every)
        return state, jax.tree.map(lambda leaf: leaf[None], look(state))

    first, together = look(state), max(1, longest // every)
    if isinstance(steps, int):
        stored = _stored_bytes(loop, state, together * every)
        state, parts = _scanned(intervals, state, steps // every, together, stored)
        state = advance(loop, state, steps % every)
        return state, jax.tree.map(lambda a, *bs: jnp.concatenate([a[None], *bs]), first, *parts)
    together = min(together, capacity)
    blank = jax.tree.map(lambda a: jnp.broadcast_to(a, (capacity + together, *a.shape)), first)
    state, records = _counted(intervals, state, steps, together, every, blank)
    return state, jax.tree.map(lambda leaf: leaf[: capacity + 1], records)


def advance(loop: Loop, state: State, steps: Steps, most: int = MOST_STEPS) -> State:
    """Takes steps without recording, from a state that has `begun`. They are at most `most`."""

    def chunk(length: int, count: Count, state: State) -> tuple[State, Records]:
        return loop.chunk(state, Chunk(1, length, count), lambda _: None)

    longest = loop.chunk_length(state, isinstance(steps, int))
    if isinstance(steps, int):
        return _scanned(chunk, state, steps, longest, _stored_bytes(loop, state, longest))[0]
    return _counted(chunk, state, steps, math.ceil(most / math.ceil(most / longest)), 1, None)[0]


def until(
    loop: Loop, state: State, steps: Steps, every: int, record: Record, capacity: int, level: Number
) -> tuple[State, jax.Array]:
    """As `trajectory` with traced steps, but a run stops at its first record at or below `level`.

    The later records repeat that one.
    """
    if isinstance(steps, int):
        check_countable("under jit or vmap, steps", steps)
    state, look = loop.begun(state), _looking(loop, record)

    def note(kept: tuple[jax.Array, jax.Array], _: State, latest: jax.Array) -> Tree:
        done, records = kept
        return done + 1, put(records, done + 1, latest)

    first = look(state)
    kept = jnp.int32(0), jnp.broadcast_to(first, capacity + 1)
    state, latest, (done, records) = while_above(
        level, loop, look, jnp.int32(steps), min(every, MOST_STEPS), note, (state, first, kept)
    )
    return state, jnp.where(jnp.arange(capacity + 1, dtype=jnp.int32) > done, latest, records)


def while_above(
    level: Number,
    loop: Loop,
    look: Look,
    steps: Steps,
    every: int,
    note: Callable[[Tree, State, jax.Array], Tree],
    start: tuple[State, jax.Array, Tree],
) -> tuple[State, jax.Array, Tree]:
    """Takes `every` steps at a time, until look(state) is at or below `level` or none are left.

    It carries a state that has `begun`, its look, and whatever note(kept, state, look) keeps.
    """

    def going(carry: Tree) -> jax.Array:
        left, _, latest, _ = carry
        return (left > 0) & largest(~(latest <= level))

    def turn(carry: Tree) -> Tree:
        left, state, latest, kept = carry
        after = advance(loop, state, jnp.minimum(left, every), every)
        # Under `vmap` the loop goes on for the runs that have not stopped.
        chosen = partial(jnp.where, latest <= level)
        state, latest = jax.tree.map(chosen, (state, latest), (after, look(after)))
        return left - every, state, latest, note(kept, state, latest)

    return lax.while_loop(going, turn, (steps, *start))[1:]


def check_countable(name: str, steps: int) -> None:
    """Refuses a number of steps that `until` needs in one call, if it is too large for one."""
    if steps > MOST_STEPS:
        raise ValueError(f"with until=, {name} must be at most 2^30, got {steps}")


def _look(loop: Loop, record: Record | None, state: State) -> Tree:
    return None if record is None else jax.tree.map(jnp.asarray, record(loop.system, state))


recorded = jax.jit(_look)  # for its shapes and its jaxpr, which `jit` remembers


def _looking(loop: Loop, record: Record) -> Look:
    return jax.jit(partial(_look, loop, record))


def _counted(
    turn: Callable[[int, Count, State], tuple[State, Records]],
    state: State,
    steps: jax.Array,
    units: int,
    unit: int,
    records: Records,
) -> tuple[State, Records]:
    """Takes a traced number of steps in turns of `units` times `unit`. The last may be short."""
    Carry = tuple[jax.Array, jax.Array, State, Records]

    def body(carry: Carry) -> Carry:
        left, place, state, records = carry
        count = jnp.minimum(left, units * unit)
        state, new = turn(units, count, state)
        return left - count, place + units, state, put(records, place, new)

    first = jnp.int32(steps), jnp.int32(1), state, records
    return lax.while_loop(lambda carry: carry[0] > 0, body, first)[2:]


def _scanned(
    turn: Callable[[int, Count, State], tuple[State, Records]],
    state: State,
    total: int,
    most: int,
    stored: int,
) -> tuple[State, list[Records]]:
    """Takes `total` units in turns of at most `most`, each of `stored` bytes in reverse mode."""
    parts = []
    for size, times in _split(total, most):
        one = partial(turn, size, None)
        if times < 16 or times * stored <= _CHECKPOINT_BYTES:
            state, records = _repeated(one, times, residuals.OF_A_CHUNK, state)
            parts.append(records)
            continue
        for inner, outer in _split(times, 2 * math.isqrt(times)):
            several = partial(_repeated, one, inner, residuals.OF_A_CHUNK)
            state, records = _repeated(several, outer, None, state)
            parts.append(records)
    return state, parts


def _repeated(
    turn: Turn, times: int, policy: Callable[..., bool] | None, state: State
) -> tuple[State, Records]:
    """Takes a turn again and again, each under a checkpoint, and joins the records."""
    body = jax.checkpoint(lambda state, _: turn(state), prevent_cse=False, policy=policy)
    state, records = lax.scan(body, state, None, times)
    return state, jax.tree.map(lambda a: a.reshape(times * a.shape[1], *a.shape[2:]), records)


def _split(total: int, most: int) -> list[tuple[int, int]]:
    """Writes `total` as pairs (size, times) with sizes up to `most`.

    Each pair is compiled, so a size that divides the total is preferred.
    """
    if total <= most:
        return [(total, 1)] if total else []
    if size := next((size for size in range(most, most // 3, -1) if total % size == 0), 0):
        return [(size, total // size)]
    return [(most, total // most), (total % most, 1)]


def _stored_bytes(loop: Loop, state: State, steps: int) -> int:
    """What reverse mode stores of some steps: the state before them, and the r of each."""
    return nbytes(state) + steps * nbytes(getattr(state, "z", None))
