"""What the rest of the package may ask of a matrix."""

import abc
from typing import Any, ClassVar, Self

import jax
from jax import lax

from jaxals._pytree import PyTree, at
from jaxals._transforms import differentiated_as


class Operator(PyTree, abc.ABC):
    """An m x n matrix that is read by rows, whether or not it is stored.

    `take` turns p row numbers into `rows`, a pytree that stands for the p x n matrix R and that
    the other methods accept.
    """

    sparse: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, n)."""

    @property
    @abc.abstractmethod
    def dtype(self) -> Any:
        """The type of the entries."""

    @abc.abstractmethod
    def __matmul__(self, x: jax.Array) -> jax.Array:
        """A x, for a vector x; a stored matrix also takes a matrix."""

    @abc.abstractmethod
    def adjoint_times(self, y: jax.Array) -> jax.Array:
        """A'y, likewise."""

    @abc.abstractmethod
    def adjoint(self) -> "Operator":
        """A', in the form whose rows are cheapest to read."""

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


class Matrix(Operator):
    """An operator whose entries JAX holds."""

    @property
    @abc.abstractmethod
    def stored(self) -> jax.Array:
        """The stored entries, in no promised order."""

    @property
    def dtype(self) -> Any:
        return self.stored.dtype

    @abc.abstractmethod
    def adjoint(self) -> "Matrix":
        """A', stored by its own rows."""

    @abc.abstractmethod
    def stacked_on(self, root: jax.Array) -> "Matrix":
        """A with the rows of root I below it."""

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
    def clip(self, rows: Any, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        """x with at least the entries that `add` changes brought within their bounds."""

    def eager(self) -> Self:
        """The same matrix, but one whose `take` reads the entries at once."""
        return self


def add_at(x: jax.Array, indices: jax.Array, u: jax.Array) -> jax.Array:
    """x with u added at the given indices. An index may be past the end if its u is zero."""
    if indices.size == 1:
        i = indices.reshape(())
        return lax.dynamic_update_index_in_dim(
            x, at(x, i) + u.reshape(()), i, 0, allow_negative_indices=False
        )
    # Before JAX 0.12, a loop that holds a scatter runs on the CPU as many small kernels.
    if jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu":
        return _add_in_turn(x, indices, u)
    return _scatter(x, indices, u)


def _scatter(x: jax.Array, indices: jax.Array, u: jax.Array) -> jax.Array:
    return x.at[indices].add(u, mode="drop", wrap_negative_indices=False)


def _one_by_one(x: jax.Array, indices: jax.Array, u: jax.Array) -> jax.Array:
    return lax.fori_loop(0, len(u), lambda j, x: add_at(x, at(indices, j), at(u, j)), x)


_add_in_turn = differentiated_as(_scatter, _one_by_one)
