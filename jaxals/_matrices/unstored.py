"""Matrices that JAX reads without their ever being stored."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxals._backend.meshes import varying
from jaxals._matrices.base import Matrix
from jaxals._tools.arithmetic import squared
from jaxals._tools.pytree import static

Function = Callable[[jax.Array], jax.Array]

_PROBES = 8


class Unstored(Matrix):
    """The base of `Generated` and `Applied`. `take` computes the rows, as an array."""

    size: tuple[int, int] = static()
    kind: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def stored(self) -> jax.Array:
        return jnp.zeros(0, self.kind)

    def squared_row_norms(self) -> jax.Array:
        return self._of_rows(lambda R, _: squared(R).sum(axis=1))

    def diagonal(self) -> jax.Array:
        return self._of_rows(lambda R, rows: R[jnp.arange(len(R)), rows])

    def adjoint(self) -> Matrix:
        times, back = (Partial(f, self) for f in (type(self).adjoint_times, type(self).__matmul__))
        return Applied(self.size[::-1], self.kind, times, back)

    def scaled_columns(self, factors: jax.Array) -> Matrix:
        return Generated(self.size, self.kind, Partial(_scaled_row, self, factors))

    def stacked_on(self, root: jax.Array) -> Matrix:
        return above_ridge(self, root)

    def _of_rows(self, function: Callable[..., jax.Array]) -> jax.Array:
        """function(R, rows) for each band R of rows and its row numbers, end to end."""
        m, height = self.size[0], self.band_height
        padded = jnp.minimum(jnp.arange(-(-m // height) * height, dtype=jnp.int32), m - 1)
        # Reverse mode computes each band again, so it never holds more than one.
        of_band = jax.checkpoint(lambda rows: function(self.read(rows), rows))
        found = lax.map(of_band, padded.reshape(-1, height))
        return found.reshape(-1, *found.shape[2:])[:m]


def _scaled_row(A: Matrix, factors: jax.Array, i: jax.Array) -> jax.Array:
    return A.read(i[None])[0] * factors


class Generated(Unstored):
    """A matrix given by a function from one row number to that row."""

    row: Function

    def read(self, indices: jax.Array) -> jax.Array:
        return jax.vmap(self.row)(indices.astype(int)).astype(self.kind)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self._of_rows(lambda R, _: R @ x)

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        shape = (self.size[1], *y.shape[1:])
        return self.sum_over_bands(lambda R, rows: R.conj().T @ y[rows], shape, self.band_height)


class Applied(Unstored):
    """A matrix given by its products with a vector. Reading a row costs a product with A'."""

    by_products: ClassVar[bool] = True
    times: Function
    back: Function

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return _by_columns(self.times, jnp.asarray(x, self.kind))

    def adjoint_times(self, y: jax.Array) -> jax.Array:
        return _by_columns(self.back, jnp.asarray(y, self.kind))

    def read(self, indices: jax.Array) -> jax.Array:
        return jax.vmap(self.back)(jax.nn.one_hot(indices, self.size[0], dtype=self.kind)).conj()

    def to_dense(self) -> jax.Array:
        m, n = self.size
        return super().to_dense() if m < n else self @ jnp.eye(n, dtype=self.kind)

    @property
    def band_height(self) -> int:
        return max(1, super().band_height * self.size[1] // max(self.size))

    def rough_squared_row_norms(self) -> jax.Array:
        probes = np.random.default_rng(0).standard_normal((self.size[1], _PROBES))
        return squared(self @ jnp.asarray(probes, self.kind)).mean(axis=1)


def _by_columns(times: Function, V: jax.Array) -> jax.Array:
    return times(V) if V.ndim == 1 else jax.vmap(times, 1, 1)(V)


def above_ridge(A: Matrix, root: jax.Array) -> Applied:
    """[A; root I] by its products, without a copy of A."""
    (m, n), root = A.shape, root.astype(A.dtype)
    times = Partial(lambda A, root, x: jnp.concatenate([A @ x, root * x]), A, root)
    back = Partial(lambda A, root, y: A.adjoint_times(y[:m]) + root * y[m:], A, root)
    return Applied((m + n, n), A.dtype, times, back)


def hoisted(function: Function, example: jax.Array) -> Function:
    """The function as a pytree, whose leaves are the traced values that it closes over."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # a trace fixes which arguments are divided
        example = varying(example, function(example))
    converted, values = jax.closure_convert(function, example)
    return Partial(lambda values, x: converted(varying(x, values), *values), values)
