"""Kaczmarz in the geometry of a given B."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals._backend.in_place import at
from jaxals._tools.pytree import Tree, Work, derived
from jaxals.sketches._lines import Lines, Pick


class PreconditionedRows(Lines):
    """S = e_i, so r = a_i x - b_i, M = a_i B^-1 a_i' and x moves along B^-1 a_i'."""

    B: _matrices.Positive
    directions: _matrices.Matrix = derived()  # A B^-1
    norms: jax.Array = derived()  # every M

    @classmethod
    def of(cls, A: Any, b: Any, B: Any) -> Self:
        """Checks the data, of which B alone may be complex, and builds the system."""
        return cls(*_matrices.as_system_data(A, b, B=B), size=1, fresh=False, B=B).completed()

    def derived_fields(self) -> dict[str, Tree]:
        A, given = self.A, self.B.array if isinstance(self.B, _matrices.Positive) else self.B
        B = _matrices.as_positive("B", given, A.shape[1], A.dtype)
        if B.factor is None:
            directions = A.scaled_columns(1 / B.array)
            norms = A.scaled_columns(B.array**-0.5).squared_row_norms()
        else:
            columns = B.solve(A.to_dense().conj().T)
            directions = _matrices.Dense(columns.conj().T)
            norms = jnp.sum(A.to_dense() * columns.T, axis=1).real
        return super().derived_fields() | {"B": B, "directions": directions, "norms": norms}

    def residual(self, sketch: Pick, x: jax.Array) -> jax.Array:
        return self.A.dot(sketch.rows[0], x) - sketch.b

    def move(self, sketch: Pick, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.directions.add(sketch.rows[1], x, -u)

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.B.times(v)

    def step_cost(self) -> Work:
        rows, flops = self.residual_cost()
        return rows, flops + 2 * self.directions.row_length + self._solve_flops(0)

    def _pick(self, indices: jax.Array, live: jax.Array | None) -> Pick:
        b = jnp.where(at(self.norms, indices[0]) > 0, self._targets(indices), 0)
        return Pick(indices, (self.A.take(indices), self.directions.take(indices)), b, live)

    def _block_gram(self, pick: Pick) -> jax.Array:
        return self.norms[pick.indices][:, None].astype(self.b.dtype)

    def _diagonal(self) -> jax.Array:
        return self.norms

    def _line_residuals(self, x: jax.Array) -> jax.Array:
        return self.A @ x - self.b
