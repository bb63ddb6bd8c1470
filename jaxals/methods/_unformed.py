"""Vectors that are never formed, and a sketch that steps with them.

A fast path runs an update's own `step` on these. If the step only adds vectors, scales them and
hands them to the sketch, the result says what it did. Any other use of a vector raises.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from jaxals._tools.pytree import Tree
from jaxals.methods._sketch import Point, Sketch


@dataclasses.dataclass(frozen=True, eq=False)
class Unformed:
    """of_x x + of_g g - B^-1 A'S u, where g is a second vector of the state. None is zero."""

    shape: tuple[int, ...]
    dtype: jnp.dtype
    of_x: float = 0
    of_g: Tree = None
    u: Tree = None

    __array_ufunc__ = None  # so that NumPy's numbers leave their product to this class

    def expecting(self, of_x: int, p: int) -> tuple[jax.Array, jax.Array]:
        """of_g and u as arrays. It raises unless x has the given share."""
        if self.of_x != of_x:
            raise ValueError(f"x has the share {self.of_x}")
        of_g = jnp.asarray(0 if self.of_g is None else self.of_g, self.dtype)
        return of_g, jnp.zeros(p, self.dtype) if self.u is None else self.u.astype(self.dtype)

    def __add__(self, other: Self) -> Self:
        of_g, u = _sum(self.of_g, other.of_g), _sum(self.u, other.u)
        return dataclasses.replace(self, of_x=self.of_x + other.of_x, of_g=of_g, u=u)

    def __mul__(self, factor: Tree) -> Self:
        if jnp.ndim(factor) or not jnp.can_cast(jnp.result_type(factor), self.dtype, "same_kind"):
            raise TypeError("only a number can multiply an unformed vector")
        of_g, u = (None if part is None else factor * part for part in (self.of_g, self.u))
        of_x = self.of_x and self.of_x * float(factor)  # it must be known while tracing
        return dataclasses.replace(self, of_x=of_x, of_g=of_g, u=u)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Tree) -> Self:
        return self * (1 / divisor)

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: Self) -> Self:
        return self + -other


def _sum(a: Tree, b: Tree) -> Tree:
    return b if a is None else a if b is None else a + b


class GivenSketch(Sketch):
    """A sketch that is given r at x, and S'A g."""

    _: dataclasses.KW_ONLY
    r: jax.Array
    by_g: jax.Array | None

    def residual(self, x: Tree) -> jax.Array:
        of_g, u = x.expecting(of_x=1, p=self.system.p)
        r = self.r if x.of_g is None else self.r + of_g * self.by_g
        r = r if x.u is None else r - jnp.dot(self._problem.M.astype(x.dtype), u)
        return self._problem.reachable(r)

    def move(self, x: Tree, u: Tree) -> Tree:
        return dataclasses.replace(x, u=_sum(x.u, self._relaxed(u)))

    def _find(self, x: Tree) -> Point:
        return Point(x, None, None)

    def _difference(self, x: Tree, after: Tree) -> Tree:
        return x - after

    def _settled(self, x: Tree) -> Tree:
        return x

    def _mark(self, pair: Tree, u: jax.Array | None, last: Tree = None) -> Tree:
        return pair
