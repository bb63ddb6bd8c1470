"""Loops, branches and LAPACK calls that stay cheap and safe under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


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


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """On the CPU, makes `vmap` of a function that calls LAPACK a loop. It has no derivative.

    jaxlib's batched LAPACK kernels wait for XLA's thread pool from inside it. When every thread is
    in one, as on a mesh of CPU devices, none ever returns.
    """
    on_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if on_cpu else function
