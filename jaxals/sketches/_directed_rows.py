"""Kaczmarz that reads row i of A, and moves x along row i of another matrix V."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals import _matrices
from jaxals._backend.in_place import at
from jaxals._tools.pytree import Tree, Work, derived
from jaxals.sketches._lines import Lines, Pick


class DirectedRows(Lines):
    """S = e_i, so r = a_i x - b_i, M = a_i v_i' and x moves along v_i'."""

    directions: _matrices.Matrix
    products: jax.Array = derived()  # every M

    symmetric: ClassVar[bool] = False

    def derived_fields(self) -> dict[str, Tree]:
        V = _matrices.as_matrix(self.directions, self.A.dtype, "directions")
        if V.shape != self.A.shape:
            raise ValueError(f"directions must have the shape of A, {self.A.shape}, got {V.shape}")
        return super().derived_fields() | {"directions": V, "products": _products(self.A, V)}

    def residual(self, sketch: Pick, x: jax.Array) -> jax.Array:
        return self.A.dot(sketch.rows[0], x) - sketch.b

    def move(self, sketch: Pick, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.directions.add(sketch.rows[1], x, -sketch.masked(u))

    def step_cost(self) -> Work:
        rows, flops = self.residual_cost()
        return rows, flops + 2 * self.directions.row_length + self._solve_flops(0)

    def _pick(self, indices: jax.Array, live: jax.Array | None) -> Pick:
        rows = self.A.take(indices), self.directions.take(indices)
        return Pick(indices, rows, self._targets(indices), at(self.products, indices[0])[None] != 0)

    def _block_gram(self, pick: Pick) -> jax.Array:
        return self.products[pick.indices][:, None].astype(self.b.dtype)

    def _diagonal(self) -> jax.Array:
        return self.products


class PreconditionedRows(DirectedRows):
    """The geometry of a given B, in which V = A B^-1."""

    directions: _matrices.Matrix = derived()
    B: _matrices.Positive = dataclasses.field(kw_only=True)

    symmetric: ClassVar[bool] = True

    def derived_fields(self) -> dict[str, Tree]:
        A, B = self.A, _matrices.as_positive("B", self.B, self.A.shape[1], self.A.dtype)
        if B.factor is None:
            V = A.scaled_columns(1 / B.array)
            M = A.scaled_columns(B.array**-0.5).squared_row_norms()
        else:
            V = _matrices.Dense(B.solve(A.to_dense().conj().T).conj().T)
            M = jnp.sum(A.to_dense() * V.array.conj(), axis=1).real
        return Lines.derived_fields(self) | {"B": B, "directions": V, "products": M}

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.B.times(v)

    def _pick(self, indices: jax.Array, live: jax.Array | None) -> Pick:
        pick = super()._pick(indices, live)
        return pick._replace(b=pick.masked(pick.b), live=None)  # a zero row counts as having b = 0


@jax.jit
def _products(A: _matrices.Matrix, V: _matrices.Matrix) -> jax.Array:
    """a_i v_i' for every row. One that is only rounding is zero, so that its step is skipped."""
    found = V.row_products(A).conj()
    size = lax.stop_gradient(jnp.sqrt(A.squared_row_norms()) * jnp.sqrt(V.squared_row_norms()))
    return jnp.where(abs(found) > 8 * float(jnp.finfo(found.dtype).eps) * size, found, 0)
