"""Loops whose length may be traced, so that one compiled program serves every length."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.in_place import at, put

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")
Count: TypeAlias = jax.Array | None  # how many leading items to use, as an int32; None is all


def scan(
    body: Callable[[Carry, X], tuple[Carry, Y]], carry: Carry, xs: X, count: Count = None
) -> tuple[Carry, Y]:
    """`lax.scan` over the first `count` items, and always over a lone one. Other outputs are zero.

    Reverse mode can pass through it only without a count.
    """
    length = len(jax.tree.leaves(xs)[0])
    if length == 1:
        carry, y = body(carry, at(xs, 0))
        return carry, jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), y)
    if count is None:
        return lax.scan(body, carry, xs)
    traced = jax.jit(body)  # so that finding its shapes does not trace it a second time

    def turn(k: jax.Array, loop: tuple[Carry, Y]) -> tuple[Carry, Y]:
        carry, y = traced(loop[0], at(xs, k))
        return carry, put(loop[1], k, y)

    shapes = traced.eval_shape(carry, at(xs, 0))[1]
    ys = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, turn, (carry, ys))


def mapped(
    function: Callable[..., Y], items: tuple[Any, ...], batched: bool | None, count: Count = None
) -> Y:
    """Maps over the first axis of its arguments: under `vmap`, or in turn through `count` of them.

    If `batched` is None, the lowering takes them in turn on the CPU alone.
    """

    def in_turn(*items: Any) -> Y:
        return scan(lambda _, item: (None, function(*item)), None, items, count)[1]

    if batched is False or len(jax.tree.leaves(items)[0]) == 1:
        return in_turn(*items)
    if batched:
        return jax.vmap(function)(*items)
    function = jax.jit(function)  # so that it is traced once
    return lax.platform_dependent(*items, cpu=in_turn, default=jax.vmap(function))


def parts(count: Count, size: int) -> Count:
    """How many parts of `size` it takes to hold `count`."""
    return None if count is None else lax.div(count + (size - 1), jnp.int32(size))
