"""Sparse matrices in compressed rows."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from jaxals._backend.batching import largest
from jaxals._backend.derivatives import partial_jvp, with_jvp
from jaxals._backend.in_place import add_at, at, clip_at, entries_at
from jaxals._backend.tracing import is_traced
from jaxals._matrices.base import Matrix
from jaxals._matrices.layout import Layout, compress
from jaxals._tools.arithmetic import squared
from jaxals._tools.pytree import Number, static


class Piece(NamedTuple):
    """Consecutive entries of p rows. Past a row's end the value is 0 and the column is n."""

    columns: jax.Array
    values: jax.Array


class SparseRows(NamedTuple):
    """p rows: where they lie, and their first entries."""

    start: jax.Array
    length: jax.Array
    head: Piece


class Sparse(Matrix):
    """A matrix stored as sorted (row, column, value) triples, with the start of each row.

    XLA needs fixed shapes, so rows are read in pieces of `width` entries. Most rows fit in one;
    a longer row takes more turns of a loop, and pads no other.
    """

    sparse: ClassVar[bool] = True
    by_products: ClassVar[bool] = True
    values: jax.Array
    layout: Layout
    n: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.starts.shape[-1] - 1, self.n

    @property
    def stored(self) -> jax.Array:
        return self.values

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self._sum_rows(self._scaled(self.values, x, self.layout.columns))

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        terms = self._scaled(self.values.conj(), y, self.layout.rows)
        return jax.ops.segment_sum(terms, self.layout.columns, self.n)

    def adjoint(self) -> "Sparse":
        m, n = self.shape
        values, layout = compress(self.layout.columns, self.layout.rows, self.values.conj(), (n, m))
        return Sparse(values, layout, m)

    def stacked_on(self, root: jax.Array) -> "Sparse":
        (m, n), layout = self.shape, self.layout
        xp: Any = jnp if is_traced(layout) else np
        rows = xp.concatenate([layout.rows, m + np.arange(n)])
        columns = xp.concatenate([layout.columns, np.arange(n)])
        values = jnp.concatenate([self.values, jnp.full(n, root, self.dtype)])
        return Sparse(*compress(rows, columns, values, (m + n, n)), n)

    def squared_row_norms(self) -> jax.Array:
        return self._sum_rows(squared(self.values))

    def row_products(self, other: Matrix) -> jax.Array:
        def beside(i: jax.Array, j: jax.Array) -> jax.Array:
            if isinstance(other, Sparse):  # without the pieces that `take` would read
                start, end = (_read(other.layout.starts, i[None] + shift) for shift in (0, 1))
                return other.entries(SparseRows(start, end - start, Piece(j, j)), j[None])[0, 0]
            return other.to_dense()[i, j]

        rows, columns = (
            jnp.minimum(k, size - 1)
            for k, size in zip((self.layout.rows, self.layout.columns), self.shape, strict=True)
        )
        return self._sum_rows(self.values * jax.vmap(beside)(rows, columns).conj())

    def summed_rows(self, p: int, sums: jax.Array, factors: jax.Array) -> jax.Array:
        rows = jnp.minimum(self.layout.rows, self.shape[0] - 1)
        places = jnp.zeros((p, self.n), self.dtype).at[sums[rows], self.layout.columns[:, None]]
        return places.add(factors[rows] * self.values[:, None], mode="drop")

    def scaled_columns(self, factors: jax.Array) -> "Sparse":
        return self.replace(values=self._scaled(self.values, factors, self.layout.columns))

    @property
    def row_length(self) -> Number:
        starts = self.layout.starts
        return (starts[-1] if is_traced(starts) else int(np.asarray(starts)[-1])) / self.shape[0]

    @property
    def longest_row(self) -> int:
        return self.layout.longest

    @property
    def capacity(self) -> tuple[int, ...]:
        width, longest = self.layout.width, self.layout.longest
        return len(self.values) - width - longest, width, longest

    def with_capacity(self, capacity: tuple[int, ...]) -> "Sparse":
        if capacity == self.capacity:
            return self
        layout, more = self.layout, (0, sum(capacity) - len(self.values))
        values, rows, columns = (
            jax.device_put(np.pad(np.asarray(array), more, constant_values=fill))
            for array, fill in zip(
                (self.values, layout.rows, layout.columns), (0, *self.shape), strict=True
            )
        )
        return Sparse(values, Layout(rows, columns, layout.starts, *capacity[1:]), self.n)

    def diagonal(self) -> jax.Array:
        return self._sum_rows(jnp.where(self.layout.rows == self.layout.columns, self.values, 0))

    def to_dense(self) -> jax.Array:
        zeros = jnp.zeros(self.shape, self.dtype)
        return zeros.at[self.layout.rows, self.layout.columns].add(self.values, mode="drop")

    def to_host(self) -> Any:
        starts = np.array(self.layout.starts)
        values, columns = (np.array(a)[: starts[-1]] for a in (self.values, self.layout.columns))
        return scipy.sparse.csr_array((values, columns, starts), shape=self.shape)

    def read(self, indices: jax.Array) -> jax.Array:
        return self.entries(self.take(indices), jnp.arange(self.n))

    def take(self, indices: jax.Array) -> SparseRows:
        start, end = (_read(self.layout.starts, indices + shift) for shift in (0, 1))
        return SparseRows(start, end - start, self._piece(start, end - start, 0, self.layout.width))

    def dot(self, rows: SparseRows, x: jax.Array) -> jax.Array:
        def gather(piece: Piece, total: jax.Array, x: jax.Array) -> jax.Array:
            return total + jnp.sum(piece.values * entries_at(x, piece.columns), axis=1)

        return self._fold(gather, rows, jnp.zeros(rows.start.shape, x.dtype), x)

    def add(self, rows: SparseRows, x: jax.Array, u: jax.Array) -> jax.Array:
        def scatter(piece: Piece, x: jax.Array, u: jax.Array) -> jax.Array:
            return add_at(x, piece.columns.ravel(), (piece.values.conj() * u[:, None]).ravel())

        return self._fold(scatter, rows, x, u)

    def gram(self, rows: SparseRows) -> jax.Array:
        p = len(rows.start)
        if self.n <= 128 * self.layout.width:
            # Here a product of p full rows is quicker than matching their columns.
            def spread(piece: Piece, R: jax.Array, _: None) -> jax.Array:
                return R.at[jnp.arange(p)[:, None], piece.columns].add(piece.values, mode="drop")

            R = self._fold(spread, rows, jnp.zeros((p, self.n), self.dtype), None)
            return R @ R.conj().T

        def match(piece: Piece, M: jax.Array, others: tuple[Sparse, SparseRows]) -> jax.Array:
            found = others[0].entries(others[1], piece.columns.ravel()).reshape(p, p, -1)
            return M + jnp.sum(piece.values[None] * found.conj(), axis=2).T

        return self._fold(match, rows, jnp.zeros((p, p), self.dtype), (self, rows))

    def entries(self, rows: SparseRows, columns: jax.Array) -> jax.Array:
        end, wanted = (rows.start + rows.length)[:, None], columns[None, :]

        def halve(_: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            place, half = carry
            probe = place + half - 1
            before = (probe < end) & (_read(self.layout.columns, probe) < wanted)
            return jnp.where(before, place + half, place), half >> 1

        levels = self.layout.longest.bit_length()
        first = jnp.broadcast_to(rows.start[:, None], (len(end), len(columns)))
        place, _ = lax.fori_loop(0, levels, halve, (first, jnp.int32(1 << (levels - 1))))
        found = (place < end) & (_read(self.layout.columns, place) == wanted)
        return jnp.where(found, _read(self.values, place), 0)

    def clip(self, rows: SparseRows, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        def confine(piece: Piece, x: jax.Array, bounds: tuple[jax.Array, jax.Array]) -> jax.Array:
            return clip_at(x, piece.columns.ravel(), *bounds)

        return self._fold(confine, rows, x, (lower, upper))

    def _sum_rows(self, terms: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(terms, self.layout.rows, self.shape[0], indices_are_sorted=True)

    @staticmethod
    def _scaled(values: jax.Array, x: jax.Array, indices: jax.Array) -> jax.Array:
        return values.reshape(-1, *[1] * (x.ndim - 1)) * _read(x, indices)

    def _piece(self, start: jax.Array, length: jax.Array, offset: Any, width: int) -> Piece:
        def window(array: jax.Array) -> jax.Array:
            def one(first: jax.Array) -> jax.Array:
                return lax.dynamic_slice(array, (first,), (width,), allow_negative_indices=False)

            return jax.vmap(one)(start + offset)

        inside = offset + jnp.arange(width, dtype=jnp.int32)[None, :] < length[:, None]
        columns = jnp.where(inside, window(self.layout.columns), self.n)
        return Piece(columns, jnp.where(inside, window(self.values), 0))

    def _fold(self, visit: Callable[..., Any], rows: SparseRows, carry: Any, operand: Any) -> Any:
        """Passes `carry` through `visit(piece, carry, operand)` for every piece of the rows."""
        width, longest = self.layout.width, self.layout.longest

        def by_pieces(A: Sparse, rows: SparseRows, carry: Any, operand: Any) -> Any:
            def turn(j: jax.Array, carry: Any) -> Any:
                return visit(A._piece(rows.start, rows.length, j * width, width), carry, operand)

            pieces = lax.div(largest(rows.length) + (width - 1), np.int32(width))
            return lax.fori_loop(np.int32(1), pieces, turn, carry)

        # Reverse mode cannot pass through a loop of unknown length.
        def at_once(A: Sparse, rows: SparseRows, carry: Any, operand: Any) -> Any:
            return visit(A._piece(rows.start, rows.length, width, longest - width), carry, operand)

        carry = visit(rows.head, carry, operand)
        if longest <= width:
            return carry
        rule = functools.partial(partial_jvp, lambda given: at_once(*given))
        return with_jvp(by_pieces, rule)(self, rows, carry, operand)


def _read(array: jax.Array, indices: jax.Array) -> jax.Array:
    if indices.shape == (1,):
        return at(array, indices[0])[None]
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)
