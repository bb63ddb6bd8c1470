"""Kaczmarz: B = I, and S picks rows."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals.sketches._lines import Lines, Pick, checked_size
from jaxals.sketches._system import System


class Rows(Lines):
    """S = I_:C, so r = A_C: x - b_C, M = A_C: A_C:' and x moves along A_C:'."""

    targets: jax.Array  # b, with zeros on the zero rows

    def residual(self, sketch: Pick, x: jax.Array) -> jax.Array:
        return sketch.masked(self.A.dot(sketch.rows, x) - sketch.b)

    def move(self, sketch: Pick, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.A.add(sketch.rows, x, -sketch.masked(u))

    @property
    def _targets(self) -> jax.Array:
        return self.targets

    def _diagonal(self) -> jax.Array:
        return self.A.squared_row_norms()

    def _line_residuals(self, x: jax.Array) -> jax.Array:
        return self.A @ x - self.targets

    def _clip(self, sketch: Pick, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return self.A.clip(sketch.rows, x, lower, upper)


class Inequalities(Rows):
    """Rows that ask only for a_i'x <= b_i."""

    _one_sided: ClassVar[bool] = True


@jax.jit
def _targets(A: _matrices.Matrix, b: jax.Array) -> jax.Array:
    return jnp.where(A.squared_row_norms() > 0, b, 0)


def _build(family: type[Rows], A: Any, b: Any, size: int, fresh: bool) -> System:
    A, b = _matrices.as_system_data(A, b)
    size = checked_size(size, A.shape[0], "rows")
    return family(A, b, size, fresh, _targets(A, b))._with_tables()


def rows(A: Any, b: Any) -> System:
    """Kaczmarz: B = I, S = e_i, G = 1.

    A step reads one row and moves x along it. It costs the entries of that row.

    Args:
        A: An m x n matrix: a NumPy or JAX array, any SciPy sparse form, a BCOO or a BCSR.
        b: A vector of length m.
    """
    return _build(Rows, A, b, 1, False)


def row_blocks(A: Any, b: Any, size: int) -> System:
    """Block Kaczmarz on consecutive rows: B = I, S = I_:C, G = I.

    Each block is decomposed once, for every rho, so a step costs the entries of its rows and a few
    `size` x `size` products. The last block may be short, and rows may be dependent.
    """
    return _build(Rows, A, b, size, False)


def row_subsets(A: Any, b: Any, size: int) -> System:
    """Block Kaczmarz on a fresh random set of `size` rows at each step: B = I, S = I_:C, G = I.

    A step forms and factors A_C: A_C:', at a cost that does not grow with m.
    """
    return _build(Rows, A, b, size, True)


def inequalities(A: Any, b: Any) -> System:
    """Kaczmarz for Ax <= b, with real data.

    The multiplier is kept from going negative: u = max(0, (r + dz) / (d + M)). Under SP that is
    the projection onto a half-space, and under PS and ALS its penalty and augmented forms.
    """
    system = _build(Inequalities, A, b, 1, False)
    if jnp.iscomplexobj(system.b):
        raise TypeError("inequalities needs real A and b: complex numbers have no order")
    return system
