"""What the rest of the package may ask of a matrix."""

import abc
from typing import Any, ClassVar, Self

import jax
from jax import lax

from jaxals._pytree import PyTree, at


class Matrix(PyTree, abc.ABC):
    """An m x n matrix that is read by rows.

    `take` turns p row numbers into `rows`, a pytree that stands for the p x n matrix R and that
    the other methods accept.
    """

    sparse: ClassVar[bool]

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, n)."""

    @property
    @abc.abstractmethod
    def stored(self) -> jax.Array:
        """The stored entries, in no promised order."""

    @property
    def dtype(self) -> Any:
        """The type of the entries."""
        return self.stored.dtype

    @abc.abstractmethod
    def __matmul__(self, x: jax.Array) -> jax.Array:
        """A x, for a vector or a matrix x."""

    @abc.abstractmethod
    def adjoint_times(self, y: jax.Array) -> jax.Array:
        """A'y, for a vector or a matrix y."""

    @abc.abstractmethod
    def adjoint(self) -> "Matrix":
        """A', stored so that its rows are cheap to read."""

    @abc.abstractmethod
    def squared_row_norms(self) -> jax.Array:
        """|a_i|^2 for every row."""

    @abc.abstractmethod
    def diagonal(self) -> jax.Array:
        """A_ii for every row of a square matrix."""

    @abc.abstractmethod
    def to_dense(self) -> jax.Array:
        """A as an array."""

    @abc.abstractmethod
    def to_host(self) -> Any:
        """A as a NumPy array or a SciPy sparse array."""

    @abc.abstractmethod
    def take(self, indices: jax.Array) -> Any:
        """The rows R with the given numbers."""

    @abc.abstractmethod
    def dot(self, rows: Any, x: jax.Array) -> jax.Array:
        """R x."""

    @abc.abstractmethod
    def add(self, rows: Any, x: jax.Array, u: jax.Array) -> jax.Array:
        """x + R'u."""

    @abc.abstractmethod
    def gram(self, rows: Any) -> jax.Array:
        """R R'."""

    @abc.abstractmethod
    def entries(self, rows: Any, columns: jax.Array) -> jax.Array:
        """The given columns of R."""

    @abc.abstractmethod
    def clip(self, rows: Any, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        """x with at least the entries that `add` changes brought within their bounds."""

    def eager(self) -> Self:
        """The same matrix, but one whose `take` reads the entries at once."""
        return self


def add_at(x: jax.Array, indices: jax.Array, u: jax.Array) -> jax.Array:
    """x with u added at the given indices, which must be in range."""
    if indices.size > 1:
        return x.at[indices].add(u, mode="promise_in_bounds", wrap_negative_indices=False)
    # A scatter would keep XLA from compiling the enclosing loop as one kernel.
    i = indices.reshape(())
    return lax.dynamic_update_index_in_dim(
        x, at(x, i) + u.reshape(()), i, 0, allow_negative_indices=False
    )
