"""Extended Kaczmarz: rows, while a second iteration strips b of what no x can fit."""

from typing import Any, NamedTuple

import jax

from jaxals import _matrices
from jaxals._tools import draws
from jaxals._tools.pytree import at
from jaxals.sketches._columns import Point, columns
from jaxals.sketches._rows import rows
from jaxals.sketches._system import System


class Cross(NamedTuple):
    """A row and a column of A, with their squared norms."""

    row: Any
    column: Any
    row_norm: jax.Array
    column_norm: jax.Array


class Extended(System):
    """The kept vector y starts at b and tends to its part outside the range of A."""

    by_rows: Any
    by_columns: Any

    @property
    def p(self) -> int:
        return 1

    @property
    def q(self) -> None:
        return None

    def draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        words = draws.words_of(key)
        i = self.by_rows._tables.by_size.draw(words)
        return i, self.by_columns._tables.by_size.draw(draws.block(words, 0, 0))

    def select(self, index: tuple[jax.Array, jax.Array]) -> Cross:
        i, j = index
        norms = at(self.by_rows._tables.grams, i), at(self.by_columns._tables.grams, j)
        return Cross(self.by_rows.select(i), self.by_columns.select(j), *norms)

    def residual(self, sketch: Cross, x: Point) -> jax.Array:
        return self.by_rows.residual(sketch.row, x[0]) + at(x[1], sketch.row.indices[0])

    def gram(self, sketch: Cross) -> jax.Array:
        return sketch.row_norm

    def move(self, sketch: Cross, x: Point, u: jax.Array) -> Point:
        adjoint, column = self.by_columns.adjoint, sketch.column.rows
        projection = self._problem(sketch.column_norm, 0 * sketch.column_norm[0, 0])
        part = projection.multiplier(adjoint.dot(column, x[1]), None, None)
        return self.by_rows.move(sketch.row, x[0], u), adjoint.add(column, x[1], -part)

    def _keep(self) -> jax.Array:
        return self.b


def extended(A: Any, b: Any) -> System:
    """Extended Kaczmarz, which tends to the least-squares solution nearest x0.

    A step projects a vector y, which starts at b, off one column of A, and takes a Kaczmarz step
    on one row of Ax = b - y. The family draws both by their squared norms, so leave the sampler at
    its default. A step costs the entries of that row and that column.
    """
    A, b = _matrices.as_system_data(A, b)
    return Extended(A, b, rows(A, b), columns(A, b))
