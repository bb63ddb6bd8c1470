"""All that a method is, besides its update."""

import jax

from jaxals._tools.pytree import Number, PyTree, ranged, static
from jaxals.methods._rho import Penalty, Scheduled
from jaxals.sampling import Sampler


class Choices(PyTree):
    """A penalty, a sampler and the options. `Method` adds the update, and describes the fields."""

    name: str = static()
    rho: Penalty = ranged("(0, inf]")
    c: Number = ranged("(0, inf)")
    sampler: Sampler
    relaxation: Scheduled = ranged("(0, 2]")
    momentum: Number | None = ranged("[0, 1)")
    bounds: tuple[jax.Array, jax.Array] | None
    average: int | None = static()
    _adaptive_momentum: bool = static()

    @property
    def momentum_rule(self) -> str | None:
        """The kind of momentum: "fixed", "adaptive" or None."""
        if self.momentum is not None:
            return "fixed"
        return "adaptive" if self._adaptive_momentum else None
