"""Loops, branches and LAPACK calls that stay cheap and safe under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.tracing import own_settings

Function = TypeVar("Function", bound=Callable[..., Any])


def with_vmap(function: Function, rule: Callable[..., Any]) -> Function:
    """`function`, but under `vmap` it is rule(size, in_axes, *arguments). It has no derivative.

    An axis is 0 or None for each leaf, and all that the rule returns has the batch first.
    """
    joined: Any = jax.custom_batching.custom_vmap(function)

    @joined.def_vmap
    @own_settings()
    def batched(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        in_axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        results = rule(size, in_axes, *arguments)
        return results, jax.tree.map(lambda _: True, results)

    return joined


@jax.custom_batching.custom_vmap
def largest(counts: jax.Array) -> jax.Array:
    """The maximum of integers or flags, taken over every enclosing `vmap` too.

    A batched trip count or predicate makes `vmap` run both branches and copy the whole carry at
    each turn. One that the batch shares leaves the loop or the branch as it is.
    """
    return jnp.max(counts)


@largest.def_vmap
def _largest_of_batch(size: int, batched: Any, counts: jax.Array) -> tuple[jax.Array, bool]:
    return largest(counts), False


def one_at_a_time(function: Function) -> Function:
    """On the CPU, makes `vmap` of a function that calls LAPACK a loop. It has no derivative.

    jaxlib's batched LAPACK kernels wait for XLA's thread pool from inside it. When every thread is
    in one, as on a mesh of CPU devices, none ever returns.
    """

    def chosen(*arguments: Any) -> Any:
        in_turn = jax.custom_batching.sequential_vmap(function)
        return lax.platform_dependent(*arguments, cpu=in_turn, default=function)

    return chosen  # type: ignore[return-value]
