"""Extended Kaczmarz: rows, while a second iteration strips b of what no x can fit."""

from typing import Any, ClassVar, NamedTuple

import jax

from jaxals._backend.in_place import at
from jaxals._tools import draws
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, Work, derived
from jaxals.sketches._columns import Columns, Point, columns
from jaxals.sketches._lines import Pick
from jaxals.sketches._rows import rows
from jaxals.sketches._system import System, tables_of


class Cross(NamedTuple):
    """A row and a column of A, with their squared norms."""

    row: Pick
    column: Pick
    row_norm: jax.Array
    column_norm: jax.Array


class Extended(System):
    """The kept vector y starts at b and tends to its part outside the range of A."""

    by_rows: System = derived()
    by_columns: Columns = derived()

    p, q = 1, None
    keeps_vector: ClassVar[bool] = True

    def derived_fields(self) -> dict[str, Tree]:
        return {"by_rows": rows(self.A, self.b), "by_columns": columns(self.A, self.b)}

    def draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        words = draws.words_of(key)
        i = tables_of(self.by_rows).by_size.draw(words)
        return i, tables_of(self.by_columns).by_size.draw(draws.block(words, 0, 0))

    def select(self, index: tuple[jax.Array, jax.Array]) -> Cross:
        i, j = index
        norms: Tree = at(tables_of(self.by_rows).grams, i), at(tables_of(self.by_columns).grams, j)
        return Cross(self.by_rows.select(i), self.by_columns.select(j), *norms)

    def residual(self, sketch: Cross, x: Point) -> jax.Array:
        return self.by_rows.residual(sketch.row, x[0]) + at(x[1], sketch.row.indices[0])

    def gram(self, sketch: Cross) -> jax.Array:
        return sketch.row_norm

    def move(self, sketch: Cross, x: Point, u: jax.Array) -> Point:
        adjoint, column = self.by_columns.adjoint, sketch.column.rows
        projection = self.small_problem(sketch.column_norm, 0 * sketch.column_norm[0, 0])
        part = projection.multiplier(adjoint.dot(column, x[1]), None, None)
        return self.by_rows.move(sketch.row, x[0], u), adjoint.add(column, x[1], -part)

    def step_cost(self) -> Work:
        row, column = self.by_rows.step_cost(), self.by_columns.step_cost()
        return row[0] + column[0], row[1] + column[1]

    def kept_start(self) -> jax.Array:
        return self.b


@entry
def extended(A: Any, b: Any) -> System:
    """Extended Kaczmarz, which tends to the least-squares solution nearest x0.

    Under SP it is the method of Zouzias and Freris (2013).

    A step projects a vector y, which starts at b, off one column of A, and takes a Kaczmarz step
    on one row of Ax = b - y. The family draws both by their squared norms, so leave the sampler at
    its default. A step costs the entries of that row and that column.
    """
    return Extended.create(A, b)
