"""Coordinate descent for least squares: B = A'A, and S picks columns of A."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals._backend.in_place import add_at
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, Work, derived
from jaxals.sketches._lines import Lines, Pick
from jaxals.sketches._system import System

Point = tuple[jax.Array, jax.Array]  # x and Ax - b


class Columns(Lines):
    """S = A_:C, so r = A_:C'(Ax - b), M = A_:C' A_:C and only x_C moves."""

    adjoint: _matrices.Matrix = derived()
    norms: jax.Array = derived()  # squared; the coordinate of a zero column stays where it is

    keeps_vector: ClassVar[bool] = True
    _line: ClassVar[str] = "columns"

    def derived_fields(self) -> dict[str, Tree]:
        adjoint = self.A.adjoint()
        return super().derived_fields() | {"adjoint": adjoint, "norms": adjoint.squared_row_norms()}

    def residual(self, sketch: Pick, x: Point) -> jax.Array:
        return sketch.masked(self.adjoint.dot(sketch.rows, x[1]))

    def move(self, sketch: Pick, x: Point, u: jax.Array) -> Point:
        u = -sketch.masked(u)
        return add_at(x[0], sketch.indices, u), self.adjoint.add(sketch.rows, x[1], u)

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.A.adjoint_times(self.A @ v)

    def residual_cost(self) -> Work:
        m, n = self.A.shape
        return self.p * m / n, 2 * self.p * self.adjoint.row_length

    def kept_at(self, x: jax.Array) -> jax.Array:
        return self.A @ x - self.b

    @property
    def _lines(self) -> _matrices.Matrix:
        return self.adjoint

    def _pick(self, indices: jax.Array, live: jax.Array | None) -> Pick:
        live = self.norms[indices] > 0 if live is None else live & (self.norms[indices] > 0)
        return Pick(indices, self.adjoint.take(indices), jnp.zeros(()), live)

    def _diagonal(self) -> jax.Array:
        return self.norms

    def _line_residuals(self, x: Point) -> jax.Array:
        return self.adjoint @ x[1]


@entry
def columns(A: Any, b: Any) -> System:
    """Coordinate descent for least squares: B = A'A, S = A e_i, G = 1.

    Under SP it is the method of Leventhal and Lewis (2010).

    The state keeps the residual Ax - b, so a step costs the entries of one column. The residual is
    recomputed from x at intervals, so rounding does not build up in it. The system holds a second
    copy of A, by columns. If A has dependent columns, x tends to some least-squares solution.
    """
    return column_blocks(A, b, 1)


@entry
def column_blocks(A: Any, b: Any, size: int) -> System:
    """`columns`, with `size` consecutive columns at a step: B = A'A, S = A_:C, G = I."""
    return Columns.create(A, b, size=size, fresh=False)
