"""Operators made from another one, without copying it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxals._matrices.base import Operator, add_at


class Adjoint(Operator):
    """A', for an A whose columns can be reached only through products. Any read costs one."""

    of: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.of.shape[::-1]

    @property
    def dtype(self) -> Any:
        return self.of.dtype

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self.of.adjoint_times(x)

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        return self.of @ y

    def adjoint(self) -> Operator:
        return self.of

    def take(self, indices: jax.Array) -> jax.Array:
        return indices

    def dot(self, rows: jax.Array, x: jax.Array) -> jax.Array:
        return (self @ x)[rows]

    def add(self, rows: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return x + self.of @ add_at(jnp.zeros(self.shape[0], u.dtype), rows, u)

    def gram(self, rows: jax.Array) -> jax.Array:
        R = self.read(rows)
        return R @ R.conj().T

    def read(self, indices: jax.Array) -> jax.Array:
        units = jax.nn.one_hot(indices, self.shape[0], dtype=self.dtype)
        return jax.vmap(self.adjoint_times)(units).conj()


class Regularised(Operator):
    """[A, root I], whose rows have the Gram matrix A A' + root^2 I."""

    sparse: ClassVar[bool] = True  # the identity should never be written out
    of: Operator
    root: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.of.shape[0], sum(self.of.shape)

    @property
    def dtype(self) -> Any:
        return self.of.dtype

    def __matmul__(self, x: jax.Array) -> jax.Array:
        left, right = self._halves(x)
        return self.of @ left + self.root * right

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        return jnp.concatenate([self.of.adjoint_times(y), self.root * y])

    def adjoint(self) -> Operator:
        return Adjoint(self)

    def take(self, indices: jax.Array) -> tuple[Any, jax.Array]:
        return self.of.take(indices), indices

    def dot(self, rows: Any, x: jax.Array) -> jax.Array:
        left, right = self._halves(x)
        return self.of.dot(rows[0], left) + self.root * right[rows[1]]

    def add(self, rows: Any, x: jax.Array, u: jax.Array) -> jax.Array:
        left, right = self._halves(x)
        return jnp.concatenate(
            [self.of.add(rows[0], left, u), add_at(right, rows[1], self.root * u)]
        )

    def gram(self, rows: Any) -> jax.Array:
        same = rows[1][:, None] == rows[1][None, :]
        return self.of.gram(rows[0]) + jnp.where(same, self.root**2, 0)

    def _halves(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return x[: self.of.shape[1]], x[self.of.shape[1] :]
