"""Coordinate descent and coordinate Newton: B = A is positive definite, and S picks coordinates."""

from typing import Any

import jax

from jaxals import _matrices
from jaxals._backend.in_place import add_at
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, Work
from jaxals.sketches._lines import Lines, Pick
from jaxals.sketches._system import System


class Coordinates(Lines):
    """S = I_:C, so r = A_C: x - b_C, M = A_CC and only x_C moves."""

    def derived_fields(self) -> dict[str, Tree]:
        form = "_subsets" if self.fresh else "s" if self.size == 1 else "_blocks"
        _matrices.check_positive(self.A, f"sketches.coordinate{form}")
        return super().derived_fields()

    def move(self, sketch: Pick, x: jax.Array, u: jax.Array) -> jax.Array:
        return add_at(x, sketch.indices, -sketch.masked(u))

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.A @ v

    def step_cost(self) -> Work:
        rows, flops = self.residual_cost()
        return rows, flops + self.p + self._solve_flops(0)

    def _block_gram(self, pick: Pick) -> jax.Array:
        return self.A.entries(pick.rows, pick.indices)

    def _diagonal(self) -> jax.Array:
        return self.A.diagonal()


@entry
def coordinates(A: Any, b: Any) -> System:
    """Coordinate descent for positive definite A: B = A, S = e_i, G = 1.

    Under SP it is the method of Leventhal and Lewis (2010).

    A step reads one row and changes one entry of x.
    """
    return Coordinates.create(A, b, size=1, fresh=False)


@entry
def coordinate_blocks(A: Any, b: Any, size: int) -> System:
    """Coordinate Newton on consecutive coordinates: B = A, S = I_:C, G = I.

    It is `coordinate_subsets` on a fixed partition.

    Each A_CC is decomposed once, so a step costs the entries of its rows and a few `size` x `size`
    products. The last block may be short.
    """
    return Coordinates.create(A, b, size=size, fresh=False)


@entry
def coordinate_subsets(A: Any, b: Any, size: int) -> System:
    """Coordinate Newton on a fresh random set of `size` coordinates: B = A, S = I_:C, G = I.

    Under SP it is the method of Qu, Richtarik, Takac and Fercoq (2016).

    A step reads `size` rows and factors A_CC.
    """
    return Coordinates.create(A, b, size=size, fresh=True)
