"""What the rest of the package may ask of a matrix."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.in_place import clipped
from jaxals._backend.meshes import varying
from jaxals._backend.reductions import dot
from jaxals._tools.pytree import Number, PyTree

Term = Callable[..., jax.Array]

_BAND_ENTRIES = 2**17  # a band of rows should stay in cache


def product(R: jax.Array, x: jax.Array) -> jax.Array:
    """R x, for a few rows R."""
    return R @ x if len(R) > 1 else dot(R[0], x)[None]


def added(R: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
    """x + R'u."""
    return x + (u @ R.conj() if len(R) > 1 else u[0] * R[0].conj())


class Matrix(PyTree, abc.ABC):
    """An m x n matrix that is read by rows, whether or not it is stored.

    A sketch holds p of its rows, the p x n matrix R.
    """

    sparse: ClassVar[bool] = False
    dense: ClassVar[bool] = False
    by_products: ClassVar[bool] = False  # whether a pass over whole rows costs more than products

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, n)."""

    @property
    def dtype(self) -> Any:
        """The type of the entries."""
        return self.stored.dtype

    @abc.abstractmethod
    def __matmul__(self, x: jax.Array) -> jax.Array:
        """A x, for a vector x; a stored matrix also takes a matrix."""

    @abc.abstractmethod
    def adjoint_times(self, y: jax.Array) -> jax.Array:
        """A'y, likewise."""

    @abc.abstractmethod
    def adjoint(self) -> "Matrix":
        """A', in the form whose rows are cheapest to read."""

    @abc.abstractmethod
    def read(self, indices: jax.Array) -> jax.Array:
        """The rows R with the given numbers, as an array."""

    def take(self, indices: jax.Array) -> Any:
        """R, in the form that the other methods accept."""
        return self.read(indices)

    def array_of(self, rows: Any) -> jax.Array:
        """R as an array, if the matrix is not sparse."""
        return rows

    def dot(self, rows: Any, x: jax.Array) -> jax.Array:
        """R x."""
        return product(self.array_of(rows), x)

    def add(self, rows: Any, x: jax.Array, u: jax.Array) -> jax.Array:
        """x + R'u."""
        return added(self.array_of(rows), x, u)

    def gram(self, rows: Any) -> jax.Array:
        """R R'."""
        R = self.array_of(rows)
        return R @ R.conj().T

    @property
    def row_length(self) -> Number:
        """The mean number of entries in a row."""
        return self.shape[1]

    @property
    def longest_row(self) -> int:
        """At least the number of entries in any row."""
        return self.shape[1]

    def entries(self, rows: Any, columns: jax.Array) -> jax.Array:
        """The given columns of R."""
        return self.array_of(rows)[:, columns]

    @property
    @abc.abstractmethod
    def stored(self) -> jax.Array:
        """The stored entries, if any, in no promised order."""

    @abc.abstractmethod
    def stacked_on(self, root: jax.Array) -> "Matrix":
        """A with the rows of root I below it."""

    @abc.abstractmethod
    def squared_row_norms(self) -> jax.Array:
        """|a_i|^2 for every row."""

    @abc.abstractmethod
    def diagonal(self) -> jax.Array:
        """A_ii for every row of a square matrix."""

    def to_dense(self) -> jax.Array:
        """A as an array."""
        return self.read(jnp.arange(self.shape[0]))

    def to_host(self) -> Any:
        """A as a NumPy array or a SciPy sparse array."""
        return np.asarray(self.to_dense())

    def clip(self, rows: Any, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        """x with at least the entries that `add` changes brought within their bounds."""
        return clipped(x, lower, upper)

    def row_products(self, other: "Matrix") -> jax.Array:
        """a_i c_i' for every row, where c_i is that row of another matrix of this shape."""

        def one(i: jax.Array) -> jax.Array:
            return jnp.vdot(other.read(i[None])[0], self.read(i[None])[0])

        rows = jnp.arange(self.shape[0], dtype=jnp.int32)
        return lax.map(jax.checkpoint(one), rows, batch_size=self.band_height)

    def rough_squared_row_norms(self) -> jax.Array:
        """|a_i|^2, or an estimate where that is far cheaper."""
        return self.squared_row_norms()

    def left_product(self, p: int, column: Term, of_band: Term, height: int) -> jax.Array:
        """S'A for a real m x p matrix S that is never formed, by whichever of two ways is cheaper.

        `column(j)` is a column of S. `of_band(R, rows)` is the share of `height` consecutive rows R
        with the given numbers; past the end of A they are zero.
        """
        if self.by_products:
            one = jax.checkpoint(lambda j: self.adjoint_times(column(j)).conj())
            return lax.map(one, jnp.arange(p, dtype=jnp.int32))
        return self.sum_over_bands(of_band, (p, self.shape[1]), height)

    def summed_rows(self, p: int, sums: jax.Array, factors: jax.Array) -> jax.Array:
        """p sums of rows: row i joins the sums `sums[i]`, times the real `factors[i]`."""

        def of_band(R: jax.Array, rows: jax.Array) -> jax.Array:
            terms = factors[rows][:, :, None] * R[:, None, :]
            return jnp.zeros((p, R.shape[1]), R.dtype).at[sums[rows]].add(terms)

        def column(j: jax.Array) -> jax.Array:
            return jnp.where(sums == j, factors, 0).sum(axis=1)

        return self.left_product(p, column, of_band, min(self.shape[0], max(self.band_height, p)))

    @property
    def band_height(self) -> int:
        """How many whole rows to read at a time."""
        return max(1, min(self.shape[0], _BAND_ENTRIES // self.shape[1]))

    def sum_over_bands(self, term: Term, shape: tuple[int, ...], height: int) -> jax.Array:
        """The sum of term(R, rows) over bands of rows. Past the end of A, R is zero."""
        m = self.shape[0]

        @jax.checkpoint
        def add(total: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
            inside = jnp.minimum(rows, m - 1)
            return total + term(jnp.where((rows < m)[:, None], self.read(inside), 0), inside), None

        bands = jnp.arange(-(-m // height) * height, dtype=jnp.int32).reshape(-1, height)
        return lax.scan(add, varying(jnp.zeros(shape, self.dtype), self), bands)[0]

    @abc.abstractmethod
    def scaled_columns(self, factors: jax.Array) -> "Matrix":
        """A diag(factors)."""

    @property
    def capacity(self) -> tuple[int, ...]:
        """The sizes beside the shape for which code is compiled; the first is the storage's."""
        return ()

    def with_capacity(self, capacity: tuple[int, ...]) -> Self:
        """The same matrix, padded to a `capacity` that is nowhere smaller than its own."""
        return self
