"""What one step hands to the next."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxals._tools.pytree import PyTree

STALE = 2**30  # an age at which a kept residual is recomputed at once


class State(PyTree):
    """The state of a method: a frozen pytree, changed with `replace`.

    Attributes:
        x: The iterate, of shape (n,).
        z: The dual variable, of shape (p,). It is zero except under ALS.
        rho: The penalty of the next step; infinite under SP.
        key: The key of the run. It never changes: step k draws from this key and k.
        count: The steps taken: an int64, or a uint32 when 64-bit types are off.
        laps: How often a 32-bit count has wrapped, so that draws never repeat.
        memory: Named arrays that some families and options carry, such as a residual or a
            velocity. The ridge form keeps its q x p multipliers here, as "multipliers".
    """

    x: jax.Array
    z: jax.Array
    rho: jax.Array
    key: jax.Array
    count: jax.Array
    laps: jax.Array
    memory: dict[str, jax.Array]

    @property
    def x_mean(self) -> jax.Array:
        """The mean of x over steps `average`, ..., count - 1; before that, x itself."""
        return self._mean("x")

    @property
    def z_mean(self) -> jax.Array:
        """The same mean of z."""
        return self._mean("z")

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with the given fields changed. A kept residual follows a new x."""
        if "x" in changes and "memory" not in changes and "age" in self.memory:
            changes["memory"] = self.memory | {"age": jnp.full_like(self.memory["age"], STALE)}
        return super().replace(**changes)

    def _mean(self, name: str) -> jax.Array:
        if f"{name}_mean" not in self.memory:
            raise AttributeError(
                f"this state has no {name}_mean; build the method with average=0, or with the "
                "step at which averaging starts"
            )
        return self.memory[f"{name}_mean"]


class Info(NamedTuple):
    """What a step did.

    Attributes:
        index: The sketch it took. For a family that draws fresh sketches, what was drawn: the
            row or coordinate numbers of a subset, or else the matrix S or g.
        loss: The sketched loss f_S(x, z, rho) before the step.
    """

    index: Any
    loss: jax.Array


class Iterate(NamedTuple):
    """The part of a state that depends on the data."""

    x: jax.Array
    z: jax.Array
    memory: dict[str, jax.Array]

    @property
    def point(self) -> Any:
        """x as its family takes it: alone, or with the vector that the family keeps."""
        return (self.x, self.memory["kept"]) if "kept" in self.memory else self.x

    def remembering(self, **entries: jax.Array) -> "Iterate":
        """A copy with these entries of the memory set."""
        return self._replace(memory=self.memory | entries)

    def moved_to(self, point: Any) -> "Iterate":
        """A copy at another `point`."""
        if "kept" in self.memory:
            return self._replace(x=point[0]).remembering(kept=point[1])
        return self._replace(x=point)
