"""What one step hands to the next."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxals._tools.pytree import PyTree, Tree

Memory = dict[str, Tree]  # arrays by name; a user's entry may be any pytree of them
STALE = 2**30  # an age at which a kept residual is recomputed at once


class State(PyTree):
    """The state of a method: a frozen pytree, changed with `replace`.

    Attributes:
        x: The iterate, of shape (n,).
        z: The dual variable, of shape (p,). It stays zero under SP, PS and ridge.
        rho: The penalty of the next step; infinite under SP.
        key: The key of the run. It never changes: step k draws from this key and k.
        count: The steps taken: an int64, or a uint32 when 64-bit types are off.
        laps: How often a 32-bit count has wrapped, so that draws never repeat.
        memory: Named arrays that the update, its options and the family carry, such as a
            velocity. The ridge form keeps its q x p multipliers here, as "multipliers".
    """

    x: jax.Array
    z: jax.Array
    rho: jax.Array
    key: jax.Array
    count: jax.Array
    laps: jax.Array
    memory: Memory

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
        if "x" in changes and "memory" not in changes and {"kept", "age"} <= self.memory.keys():
            changes["memory"] = self.memory | {"age": jnp.full_like(self.memory["age"], STALE)}
        return super().replace(**changes)

    def _mean(self, name: str) -> jax.Array:
        if f"{name}_mean" not in self.memory:
            raise AttributeError(
                f"this state has no {name}_mean; build the method with average=0, or with the "
                "step at which averaging starts"
            )
        return self.memory[f"{name}_mean"]


class Iterate(NamedTuple):
    """The fields of a state that depend on the data, which the loops carry from step to step.

    `residuals` holds r for every sketch, where a loop keeps them for an adaptive rule.
    """

    x: jax.Array
    z: jax.Array
    memory: Memory
    residuals: jax.Array | None = None

    @classmethod
    def of(cls, state: State) -> Self:
        """Those of this state."""
        return cls(state.x, state.z, state.memory)


class Clock(NamedTuple):
    """The fields of a state that change without the data, which the loops work out ahead."""

    rho: jax.Array
    count: jax.Array  # type: ignore[assignment]
    laps: jax.Array


class Info(NamedTuple):
    """What a step did.

    Attributes:
        index: The sketch it took. For a family that draws fresh sketches, what was drawn: the
            row or coordinate numbers of a subset, or else the matrix S or g.
        loss: The sketched loss f_S(x, z, rho) before the step.
    """

    index: Tree
    loss: jax.Array
