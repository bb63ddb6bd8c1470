"""A step on an x that is never formed, for updates that only hand x to the sketch."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxals._tools.pytree import Tree
from jaxals.methods._sketch import Point, Prepared, Sketch
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sketches import System


@dataclasses.dataclass(frozen=True, eq=False)
class _Unformed:
    """state.x - B^-1 A'S u; None is no move. It is no array, so any other use of it fails."""

    u: jax.Array | None
    shape: tuple[int, ...]
    dtype: jnp.dtype


class _Given(Sketch):
    """A sketch whose residual at state.x is given."""

    r: jax.Array = dataclasses.field(kw_only=True)

    def residual(self, x: Tree) -> jax.Array:
        r = self.r if x.u is None else self.r - jnp.dot(self._problem.M.astype(x.dtype), x.u)
        return self._problem.reachable(r)

    def move(self, x: Tree, u: Tree) -> Tree:
        return dataclasses.replace(x, u=self._relaxed(u) if x.u is None else x.u + self._relaxed(u))

    def _find(self, x: Tree) -> Point:
        return Point(x, None, x.u)


def small_step(
    update: Update, system: System, prepared: Prepared, state: State, r: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """z+, and the u with x+ = x - B^-1 A'S u, from the residual r."""
    x: Tree = _Unformed(None, system.A.shape[1:], r.dtype)
    after: Tree = update.step(_Given(system, *prepared, r=r), state.replace(x=x))
    return after.z, jnp.zeros_like(r) if after.x.u is None else after.x.u
