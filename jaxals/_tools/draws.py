"""Draws that cost a few nanoseconds: an index, a weighted index, part of a permutation.

Each takes `words`, the two random 32-bit words of a Threefry block, and works alike with and
without 64-bit types.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.in_place import at
from jaxals._backend.meshes import varying
from jaxals._backend.versions import threefry_2x32

_GROUP = 4096  # weights that share one cumulative sum; float32 resolves this many well


def words_of(key: jax.Array) -> jax.Array:
    """Two words of a JAX key, of any generator."""
    words = jax.random.key_data(key)[-2:]
    return words if len(words) == 2 else jnp.pad(words, (1, 0))


def block(words: jax.Array, high: Any, low: Any) -> jax.Array:
    """The two words numbered (high, low) in the stream of `words`."""
    place = jnp.stack([jnp.uint32(high), jnp.uint32(low)])
    return varying(threefry_2x32(words, place), words, place)  # JAX forgets that it varies


def fraction(word: jax.Array, dtype: Any) -> jax.Array:
    """A uniform number in [0, 1)."""
    bits = min(32, jnp.finfo(dtype).nmant + 1)
    return (word >> (32 - bits)).astype(dtype) * 2.0**-bits


def _high_product(word: jax.Array, q: int) -> jax.Array:
    """The upper half of a 32 x 32 bit product."""
    high, low = word >> 16, word & 0xFFFF
    middle = high * (q & 0xFFFF) + ((low * (q & 0xFFFF)) >> 16)
    return high * (q >> 16) + (middle >> 16) + ((low * (q >> 16) + (middle & 0xFFFF)) >> 16)


def index(words: jax.Array, q: int) -> jax.Array:
    """A uniform index below q: q times a 64-bit fraction, so the bias is below q / 2^64."""
    first, second = words
    low = first * np.uint32(q)
    carry = low + _high_product(second, q) < low
    return (_high_product(first, q) + carry.astype(jnp.uint32)).astype(jnp.int32)


class Table(NamedTuple):
    """Weights as a distribution function over groups, and one inside each group.

    One cumulative sum over millions of float32 weights would round the small ones away.
    """

    groups: jax.Array
    members: jax.Array

    def draw(self, words: jax.Array) -> jax.Array:
        """An index in proportion to its weight, in log q operations."""
        first, second = fraction(words, self.members.dtype)
        size = self.members.size // self.groups.size
        group = _search(self.groups, jnp.int32(0), self.groups.size, first)
        return _search(self.members, group * size, size, second)


@jax.jit
def table(weights: jax.Array) -> Table:
    """Prepares weights for drawing. If all are zero, all count alike."""
    groups = _grouped(weights, min(_GROUP, _power_of_two(weights.size)))
    totals = groups.sum(axis=1)
    totals = jnp.pad(totals, (0, _power_of_two(totals.size) - totals.size))
    members = jnp.pad(_distribution(groups), ((0, totals.size - len(groups)), (0, 0)))
    return Table(_distribution(totals), members.ravel())


def weighted(words: jax.Array, weights: jax.Array) -> jax.Array:
    """One index in proportion to weights that serve only this draw, in one pass over them."""
    size = math.isqrt(weights.size)
    groups = _grouped(weights, size)
    first, second = fraction(words, groups.dtype)
    group = jnp.sum(_distribution(groups.sum(axis=1)) <= first, dtype=jnp.int32)
    return group * size + jnp.sum(_distribution(at(groups, group)) <= second, dtype=jnp.int32)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _grouped(weights: jax.Array, size: int) -> jax.Array:
    weights = lax.stop_gradient(weights)
    top = weights.max()
    weights = jnp.where(top > 0, weights / top, 1)
    return jnp.pad(weights, (0, -weights.size % size)).reshape(-1, size)


def _distribution(weights: jax.Array) -> jax.Array:
    # A parallel sum can rise by rounding at a zero weight; the running maximum cannot.
    axis = weights.ndim - 1
    sums = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights, axis), 0), axis)
    return jnp.where(sums < sums[..., -1:], sums / sums[..., -1:], 1)


def _search(values: jax.Array, start: jax.Array, size: int, u: jax.Array) -> jax.Array:
    """The first place from `start` whose value exceeds u; `size` is a power of two."""

    def halve(_: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        place, half = carry
        return jnp.where(at(values, place + half - 1) <= u, place + half, place), half >> 1

    first = varying((start, jnp.int32(size // 2)), values, u)
    return lax.fori_loop(0, size.bit_length() - 1, halve, first)[0]


def permuted(words: jax.Array, places: jax.Array, q: int) -> jax.Array:
    """The entries at `places` of a random permutation of 0..q-1, at a cost that ignores q.

    The permutation is a Feistel network on a grid of at least q cells. An entry that lands past q
    goes through it again, which keeps the map one to one.
    """
    height, width = _grid(q)
    # Two entries of one line stay in step through a round with chance 1/side. After all the rounds
    # that must be far below the 1/q of any other outcome.
    rounds = max(3 if q > 32 else 12, math.ceil(math.log(256 * q, min(height, width))))

    def offset(value: jax.Array, turn: jax.Array, size: int) -> jax.Array:
        mixed = (value + (turn << 16) + words[0]) * np.uint32(0x9E3779B1)
        mixed = (mixed ^ (mixed >> 16) ^ words[1]) * np.uint32(0x85EBCA6B)
        mixed = (mixed ^ (mixed >> 13)) * np.uint32(0xC2B2AE35)
        return ((mixed >> 16) * size) >> 16

    def shift(value: jax.Array, by: jax.Array, size: int) -> jax.Array:
        return jnp.where(value + by >= size, value + by - size, value + by)

    def mix(turn: jax.Array, cell: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        row = shift(cell[0], offset(cell[1], 2 * turn, height), height)
        return row, shift(cell[1], offset(row, 2 * turn + 1, width), width)

    def scramble(entries: jax.Array) -> jax.Array:
        cell = lax.div(entries, np.uint32(width)), lax.rem(entries, np.uint32(width))
        row, column = lax.fori_loop(np.uint32(0), np.uint32(rounds), mix, cell)
        return row * width + column

    entries = scramble(varying(places.astype(jnp.uint32), words))
    if height * width > q:
        entries = lax.while_loop(
            lambda e: jnp.any(e >= q), lambda e: jnp.where(e >= q, scramble(e), e), entries
        )
    return entries.astype(jnp.int32)


@functools.cache
def _grid(q: int) -> tuple[int, int]:
    """A near-square grid with the fewest cells past q. An even side allows odd permutations."""
    root = math.isqrt(q)
    heights = range(max(2, root // 4 * 2), min(2 * root, 2**16) + 1, 2)
    grids = [(height, max(2, -(-q // height))) for height in heights]
    return min((grid for grid in grids if grid[1] <= 2**16), key=math.prod)


def subset(words: jax.Array, size: int, q: int) -> jax.Array:
    """`size` different indices below q, in random order."""
    return permuted(words, jnp.arange(size, dtype=jnp.uint32), q)
