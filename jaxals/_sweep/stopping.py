"""Runs that stop when their record has fallen to a level."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._run import Runner
from jaxals._tools.batching import largest
from jaxals._tools.pytree import Number, Tree
from jaxals.methods._state import State

Carry = tuple[jax.Array, State, jax.Array, jax.Array]  # records taken, state, its record, all


def check_record(record: Tree) -> None:
    """Refuses a record, given by its shapes, that cannot be compared with a level."""
    if getattr(record, "shape", None) != () or not any(
        jnp.issubdtype(record.dtype, kind) for kind in (jnp.floating, jnp.integer)
    ):
        raise ValueError(
            "until needs a record that returns one real number, such as metrics.error(x); "
            f"got {jax.tree.map(lambda leaf: f'{leaf.dtype}{list(leaf.shape)}', record)}"
        )


def trajectory(
    runner: Runner,
    state: State,
    steps: int,
    every: int,
    record: Callable[..., Tree] | None,
    level: Number,
) -> tuple[State, jax.Array]:
    """`Runner.trajectory` up to the first record at or below `level`, which the rest repeat."""
    records = steps // every

    def look(state: State) -> jax.Array:
        assert record is not None
        return jnp.asarray(record(runner.system, state))

    def onward(state: State, last: jax.Array, steps: int) -> State:
        # Under `vmap` the loop goes on for the others, and a run that has stopped stays as it is.
        after = runner.advance(state, steps)
        return jax.tree.map(lambda old, new: jnp.where(last <= level, old, new), state, after)

    def interval(carry: Carry) -> Carry:
        taken, state, last, history = carry
        state = onward(state, last, every)
        last = jnp.where(last <= level, last, look(state))
        return taken + 1, state, last, lax.dynamic_update_index_in_dim(history, last, taken + 1, 0)

    def going(carry: Carry) -> jax.Array:
        return (carry[0] < records) & largest(~(carry[2] <= level))

    state = runner.begun(state, steps)
    last = look(state)
    first = jnp.int32(0), state, last, jnp.full(records + 1, last)
    taken, state, last, history = lax.while_loop(going, interval, first)
    if steps % every:
        state = onward(state, last, steps % every)
    return state, jnp.where(jnp.arange(records + 1) > taken, last, history)
