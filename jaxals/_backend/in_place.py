"""Reads and writes that cost their own entries in a loop, and no copy of the whole array.

XLA overwrites an array in place only if it can see that every read comes before the write.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.derivatives import partial_jvp, with_jvp, with_tangent_of
from jaxals._backend.residuals import ENTRIES, named
from jaxals._backend.versions import LOOPS_NEED_HELP

Stacks = TypeVar("Stacks")
Small = TypeVar("Small")
Write = Callable[..., jax.Array]


def at(stacks: Stacks, index: int | jax.Array) -> Stacks:
    """One entry along the first axis of every leaf. The index must be in range."""

    def one(stack: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(stack, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(one, stacks)


def put(stacks: Stacks, place: int | jax.Array, values: Stacks) -> Stacks:
    """Writes one entry, or several, into each stack from `place` on."""

    def one(stack: jax.Array, value: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(stack, value, place, 0, allow_negative_indices=False)

    return jax.tree.map(one, stacks, values)


def entries_at(v: jax.Array, indices: jax.Array) -> jax.Array:
    """Entries of a vector, or one number that stands for them all. Past the end is the last."""
    if v.ndim == 0:
        return v
    return named(v.at[indices].get(mode="clip", wrap_negative_indices=False), ENTRIES)


def read_before_write(table: jax.Array, index: jax.Array) -> jax.Array:
    """`table[index]`, for a step that goes on to overwrite that entry.

    XLA would repeat a plain read wherever it is used, also after the write, and so copy the table.
    """
    entry = at(table, index)
    if not jnp.issubdtype(entry.dtype, jnp.number):
        return entry
    entry = _unrepeated(entry, index)
    # The transpose of a gather adds to one entry; that of a slice builds a whole table.
    gathered = table.at[index[None]].get(mode="clip", wrap_negative_indices=False)[0]
    return named(with_tangent_of(entry, gathered), ENTRIES)


def _unrepeated(value: jax.Array, index: jax.Array) -> jax.Array:
    """XLA never repeats a division. The divisor is 1, but it cannot know that."""
    return lax.div(value, jnp.where(index < 0, 2, 1).astype(value.dtype))


def overwrite_if(
    flag: jax.Array,
    change: Callable[[Stacks], Stacks],
    vectors: Stacks,
    small: Callable[[bool], Small],
) -> tuple[Stacks, Small]:
    """The vectors, each changed if `flag` is set, and small(flag). Otherwise nothing is copied.

    `small` must use whatever the step has read from the vectors, and give whatever it will write
    to them. That puts the branch between the two, in reverse mode as well.
    """
    return lax.cond(flag, lambda: (change(vectors), small(True)), lambda: (vectors, small(False)))


def add_at(x: jax.Array, indices: jax.Array, u: jax.Array) -> jax.Array:
    """x with u added at the given indices. An index may be past the end if its u is zero."""
    add = _add_in_turn if indices.size == 1 else _scatter(_add_together, _add_in_turn)
    return with_jvp(add, _add_rule)(x, indices, u)


def clip_at(x: jax.Array, indices: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """x with the entries at the given indices clipped. An index may be past the end."""
    clip = _scatter(_clip_together, _clip_in_turn)
    return with_jvp(clip, _clip_rule)(x, indices, lower, upper)


def clipped(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """x within its bounds. On a bound it keeps its whole derivative, which `jnp.clip` halves."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def _scatter(together: Write, in_turn: Write) -> Write:
    """A scatter, written as a loop where it would break its own loop into many kernels."""
    if not LOOPS_NEED_HELP:
        return together
    return lambda *arguments: lax.platform_dependent(*arguments, cpu=in_turn, default=together)


def _add_together(x: jax.Array, indices: jax.Array, u: jax.Array) -> jax.Array:
    return x.at[indices].add(u, mode="drop", wrap_negative_indices=False)


def _add_in_turn(x: jax.Array, indices: jax.Array, u: jax.Array) -> jax.Array:
    def add(j: int | jax.Array, x: jax.Array) -> jax.Array:
        i = at(indices, j)
        return put(x, i, at(x, i) + at(u, j))

    return add(0, x) if len(u) == 1 else lax.fori_loop(0, len(u), add, x)


def _add_rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, indices, _), (dx, _, du) = primals, tangents
    dx = jnp.zeros_like(x) if dx is None else dx
    if du is not None and indices.size == 1:  # its transpose is a `read_before_write`
        du = _unrepeated(du, indices[0])
    return add_at(*primals), dx if du is None else _add_together(dx, indices, du)


def _clip_together(x: jax.Array, indices: jax.Array, *bounds: jax.Array) -> jax.Array:
    found = (entries_at(a, indices) for a in (x, *bounds))
    return x.at[indices].set(clipped(*found), mode="drop", wrap_negative_indices=False)


def _clip_in_turn(x: jax.Array, indices: jax.Array, *bounds: jax.Array) -> jax.Array:
    def clip(j: jax.Array, x: jax.Array) -> jax.Array:
        i = at(indices, j)
        return put(x, i, clipped(*(at(a, i) if a.ndim else a for a in (x, *bounds))))

    return lax.fori_loop(0, len(indices), clip, x)


def _clip_rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """JAX's own rule for overwriting entries that may repeat costs all of x."""
    (x, indices, *bounds), (dx, _, *of_bounds) = primals, tangents
    if any(tangent is not None for tangent in of_bounds):
        return partial_jvp(lambda given: _clip_together(*given), primals, tangents)
    found, lower, upper = (entries_at(a, indices) for a in (x, *bounds))
    hit = jnp.where((found < lower) | (found > upper), indices, len(x))
    cleared = dx.at[hit].set(0, mode="drop", wrap_negative_indices=False, unique_indices=True)
    return clip_at(*primals), cleared
