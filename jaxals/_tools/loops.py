"""Two variants of `lax.scan`: one of a traced length, and one that stores few carries."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.in_place import at, put
from jaxals._backend.meshes import varying

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")
Count: TypeAlias = jax.Array | None  # how many leading items to use, as an int32; None is all


def scan(
    body: Callable[[Carry, X], tuple[Carry, Y]], carry: Carry, xs: X, count: Count = None
) -> tuple[Carry, Y]:
    """`lax.scan` over the first `count` items, so that one program serves every length.

    The outputs past `count` are zero, but if there is only one item it is taken whatever the count.
    Reverse mode can pass through the loop only without a count.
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


def checkpointed_scan(body: Callable[[Carry, X], tuple[Carry, Y]], carry: Carry, xs: X) -> Y:
    """The outputs of `lax.scan`, for scalar items and outputs, and a carry too large to store.

    The loop is nested up to three deep, and reverse mode stores the carries of one pass of each.
    """
    count = len(jax.tree.leaves(xs)[0])
    depth = 1 if count <= 64 else 2 if count <= 1024 else 3
    inside = [math.ceil(count ** (1 / depth))] * (depth - 1)
    padded = jax.tree.map(
        lambda a: jnp.pad(a, (0, -count % math.prod(inside)), mode="edge").reshape(-1, *inside), xs
    )
    for _ in range(depth):
        body = functools.partial(lax.scan, jax.checkpoint(body, prevent_cse=False))
    return jax.tree.map(lambda a: a.ravel()[:count], body(varying(carry, xs), padded)[1])
