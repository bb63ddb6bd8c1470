"""Dense matrices."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxals._backend.derivatives import with_tangent_of
from jaxals._backend.in_place import at
from jaxals._matrices.base import Matrix
from jaxals._tools.arithmetic import squared


class DenseRows(NamedTuple):
    """The numbers of p rows, and a copy of them that only a derivative in A computes.

    A loop is quickest if it reads each row in place. But the gradient for A is summed in place only
    if the rows of many steps are copied at once, outside the loop.
    """

    indices: jax.Array
    copied: jax.Array


class Dense(Matrix):
    """A matrix stored as one array."""

    dense: ClassVar[bool] = True
    array: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    @property
    def stored(self) -> jax.Array:
        return self.array

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self.array @ x

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        return (y.conj().T @ self.array).conj().T

    def adjoint(self) -> Self:
        return self.replace(array=self.array.conj().T)

    def stacked_on(self, root: jax.Array) -> Self:
        below = root.astype(self.dtype) * jnp.eye(self.shape[1], dtype=self.dtype)
        return self.replace(array=jnp.concatenate([self.array, below]))

    def squared_row_norms(self) -> jax.Array:
        return squared(self.array).sum(axis=1)

    def scaled_columns(self, factors: jax.Array) -> Self:
        return self.replace(array=self.array * factors[None, :])

    def diagonal(self) -> jax.Array:
        return jnp.diagonal(self.array)

    def to_dense(self) -> jax.Array:
        return self.array

    def take(self, indices: jax.Array) -> DenseRows:
        return DenseRows(indices, self.read(indices))

    def entries(self, rows: DenseRows, columns: jax.Array) -> jax.Array:
        found = self.array[rows.indices[:, None], columns[None, :]]
        return with_tangent_of(found, rows.copied[:, columns])

    def array_of(self, rows: DenseRows) -> jax.Array:
        indices = rows.indices
        R = at(self.array, indices[0])[None] if indices.size == 1 else self.read(indices)
        return with_tangent_of(R, rows.copied)

    def read(self, indices: jax.Array) -> jax.Array:
        return self.array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
