"""Sums and maxima in the forms that XLA runs quickly on the CPU.

Its own reduction keeps one accumulator, and so waits for each addition and for each read.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import with_vmap
from jaxals._backend.derivatives import with_jvp


def folded(combine: Callable[..., jax.Array], values: jax.Array) -> jax.Array:
    """A sixteenth of a long vector, with the same maximum or minimum under `combine`."""
    size = -(-values.size // 16)
    if size < 8:
        return values
    starts = (min(j * size, values.size - size) for j in range(16))
    return functools.reduce(combine, (values[start : start + size] for start in starts))


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b for two vectors, reading several streams of memory at once.

    Under `vmap` it is the plain product, which is quicker there.
    """
    return _dot(a, b) if len(a) >= 32 else a @ b


def _in_streams(a: jax.Array, b: jax.Array) -> jax.Array:
    terms, streams = a * b, 8 if 64 <= len(a) < 256 else 4
    size = len(terms) // streams
    parts = (terms[j * size : (j + 1) * size] for j in range(streams))
    return functools.reduce(lax.add, parts).sum() + terms[streams * size :].sum()


def _product_rule(
    pair: tuple[jax.Array, ...], changes: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    terms = [d @ other for d, other in zip(changes, pair[::-1], strict=True) if d is not None]
    # `with_vmap` has no reverse mode without this rule, which a checkpoint keeps in force.
    return jax.checkpoint(_dot, prevent_cse=False)(*pair), functools.reduce(lax.add, terms)


_batched = with_vmap(_in_streams, lambda _, in_axes, a, b: jax.vmap(jnp.matmul, in_axes)(a, b))
_dot = with_jvp(_batched, _product_rule)
