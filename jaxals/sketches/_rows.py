"""Kaczmarz: B = I, and S picks rows."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals._backend.in_place import at
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, derived
from jaxals.sketches._directed_rows import DirectedRows, PreconditionedRows
from jaxals.sketches._lines import Lines, Pick
from jaxals.sketches._system import System
from jaxals.sketches._uneven_columns import warn_of_uneven_columns


class Rows(Lines):
    """S = I_:C, so r = A_C: x - b_C, M = A_C: A_C:' and x moves along A_C:'."""

    nonzero_rows: jax.Array = derived()

    def derived_fields(self) -> dict[str, Tree]:
        fields = super().derived_fields()
        warn_of_uneven_columns(self.A, fields["size"])
        return fields | {"nonzero_rows": _nonzero_rows(self.A)}

    def move(self, sketch: Pick, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.A.add(sketch.rows, x, -sketch.masked(u))

    @property
    def dense_rows(self) -> jax.Array | None:
        return self.A.to_dense() if self.size == 1 and self.A.dense and not self.fresh else None

    def _targets(self, indices: jax.Array) -> jax.Array:
        live = at(self.nonzero_rows, indices[0]) if self.size == 1 else self.nonzero_rows[indices]
        return jnp.where(live, super()._targets(indices), 0)  # a zero row counts as having b = 0

    def _diagonal(self) -> jax.Array:
        return self.A.squared_row_norms()

    def clip_after_move(
        self, sketch: Pick, x: jax.Array, lower: jax.Array, upper: jax.Array
    ) -> jax.Array:
        return self.A.clip(sketch.rows, x, lower, upper)


class Inequalities(Rows):
    """Rows that ask only for a_i'x <= b_i."""

    one_sided: ClassVar[bool] = True

    def derived_fields(self) -> dict[str, Tree]:
        if jnp.iscomplexobj(self.b):
            raise TypeError("inequalities needs real A and b: complex numbers have no order")
        return super().derived_fields()


@jax.jit
def _nonzero_rows(A: _matrices.Matrix) -> jax.Array:
    return A.squared_row_norms() > 0


@entry
def rows(A: Any, b: Any, B: Any = None, *, directions: Any = None) -> System:
    """Kaczmarz: B = I, S = e_i, G = 1.

    Under SP it is the method of Kaczmarz (1937), randomized by Strohmer and Vershynin (2009).

    A step reads one row and moves x along it. It costs the entries of that row.

    Args:
        A: An m x n matrix: a NumPy or JAX array, any SciPy sparse form, a BCOO or a BCSR.
            If it is not stored: a function from row numbers to rows, or an operator.
        b: A vector of length m.
        B: A preconditioner in place of I, so that x moves along B^-1 a_i: a positive definite
            n x n matrix, or a vector for a diagonal one. The system then also holds A B^-1, which
            is dense unless B is diagonal.
        directions: A stored matrix V of the shape of A, in place of B. x then moves along row i of
            V, and M = a_i v_i' may have either sign. A step with M = 0 is skipped.
    """
    if B is not None and directions is not None:
        raise TypeError("rows takes B or directions, not both; the rows of A B^-1 are B's")
    A, b = _matrices.as_system_data(A, b, B=B, directions=directions)
    if directions is not None:
        return DirectedRows(A, b, size=1, fresh=False, directions=directions).completed()
    if B is not None:
        return PreconditionedRows(A, b, size=1, fresh=False, B=B).completed()
    return Rows(A, b, size=1, fresh=False).completed()


@entry
def row_blocks(A: Any, b: Any, size: int) -> System:
    """Block Kaczmarz on consecutive rows: B = I, S = I_:C, G = I.

    Under SP it is the method of Needell and Tropp (2014).

    Each block is decomposed once, for every rho, so a step costs the entries of its rows and a few
    `size` x `size` products. The last block may be short, and rows may be dependent.
    """
    return Rows.create(A, b, size=size, fresh=False)


@entry
def row_subsets(A: Any, b: Any, size: int) -> System:
    """Block Kaczmarz on a fresh random set of `size` rows at each step: B = I, S = I_:C, G = I.

    Under SP it is the method of Gower and Richtarik (2015).

    A step forms and factors A_C: A_C:', at a cost that does not grow with m.
    """
    return Rows.create(A, b, size=size, fresh=True)


@entry
def inequalities(A: Any, b: Any) -> System:
    """Kaczmarz for Ax <= b, with real data.

    The randomized projection is that of Leventhal and Lewis (2010).

    The multiplier is kept from going negative: u = max(0, (r + dz) / (d + M)). Under SP that is
    the projection onto a half-space, and under PS and ALS its penalty and augmented forms.
    """
    return Inequalities.create(A, b, size=1, fresh=False)
