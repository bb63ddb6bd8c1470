"""Sums and maxima in the forms that XLA runs quickly on the CPU.

Its own reduction keeps one accumulator, and so waits for each addition and for each read.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import unless_batched
from jaxals._backend.derivatives import with_jvp

Pairs = Sequence[tuple[jax.Array, jax.Array]]


def folded(combine: Callable[..., jax.Array], values: jax.Array) -> jax.Array:
    """A sixteenth of a long vector, with the same maximum or minimum under `combine`."""
    size = -(-values.size // 16)
    if size < 8:
        return values
    starts = (min(j * size, values.size - size) for j in range(16))
    return functools.reduce(combine, (values[start : start + size] for start in starts))


def dots(pairs: Pairs) -> list[jax.Array]:
    """a @ b for each pair of vectors of one length, reading several streams of memory at once.

    Under `vmap` they are plain products, which are quicker there.
    """
    return _dots(pairs) if pairs and len(pairs[0][0]) >= 32 else _plain(pairs)


def _plain(pairs: Pairs) -> list[jax.Array]:
    return [a @ b for a, b in pairs]


def _in_one_pass(pairs: Pairs) -> list[jax.Array]:
    terms = [a * b for a, b in pairs]
    if len(terms) > 1:
        zeros = [jnp.zeros((), term.dtype) for term in terms]
        return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (0,)))
    streams = 8 if 64 <= len(terms[0]) < 256 else 4
    size = len(terms[0]) // streams
    parts = (terms[0][j * size : (j + 1) * size] for j in range(streams))
    return [functools.reduce(lax.add, parts).sum() + terms[0][streams * size :].sum()]


def _product_rule(primals: tuple[Pairs], tangents: tuple[Pairs]) -> tuple[list, list]:
    def tangent(pair: tuple[jax.Array, ...], changes: tuple[jax.Array, ...]) -> jax.Array | None:
        terms = [d @ other for d, other in zip(changes, pair[::-1], strict=True) if d is not None]
        return functools.reduce(lax.add, terms) if terms else None

    # `unless_batched` has no reverse mode without this rule, which a checkpoint keeps in force.
    results = jax.checkpoint(_dots, prevent_cse=False)(*primals)
    return results, list(map(tangent, *primals, *tangents))


_dots = with_jvp(unless_batched(_in_one_pass, _plain), _product_rule)
