"""Systems that have no fixed A and b."""

import dataclasses
from typing import ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp

from jaxals._tools.pytree import PyTree, Tree, static
from jaxals.sketches._system import System


class NoMatrix(PyTree):
    """In the place of A: the numbers of equations and of unknowns, and no entries."""

    shape: tuple[int, int] = static()
    dtype: jnp.dtype = static()

    sparse: ClassVar[bool] = False

    @property
    def row_length(self) -> int:
        """What an equation counts as in the flops of a step: a dense row."""
        return self.shape[1]

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError(
            "this needs a linear system Ax = b, and a nonlinear system or a stream has no matrix "
            "A; use the sketch's residual, solve and move, or record metrics.error"
        )

    __matmul__ = adjoint_times = to_dense = take = _refuse


class WithoutMatrix(System):
    """A system whose A and b give only the shape and the type of x. `derived_fields` sets them."""

    A: NoMatrix = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]
    b: jax.Array = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]

    linearises_at_x: ClassVar[bool] = True

    def replace(self, **changes: Tree) -> Self:
        """Returns the system with these fields changed, and checked anew."""
        if fixed := sorted(changes.keys() & {"A", "b", "G"}):
            raise ValueError(f"{type(self).__name__} has no {fixed[0]} to replace")
        return dataclasses.replace(self, **changes).completed()
