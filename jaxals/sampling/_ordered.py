"""Rules that follow an order."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.in_place import at
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks, draws
from jaxals._tools.pytree import static
from jaxals.sampling._sampler import Sampler, Tick, length
from jaxals.sketches import System


class Cyclic(Sampler):
    """0, 1, ..., q - 1, and again."""

    def draw(self, system: System, tick: Tick) -> jax.Array:
        return (tick.count % length(system)).astype(jnp.int32)


class Shuffled(Sampler):
    """A new permutation for each pass."""

    is_unbiased = True

    def draw(self, system: System, tick: Tick) -> jax.Array:
        q = length(system)
        return draws.permuted(tick._words(tick.count // q), tick.count % q, q)


class Fixed(Sampler):
    """A given list, over and over."""

    indices: jax.Array
    _needs: int = static()  # the largest index plus 1; 0 if the indices are traced

    def check(self, system: System) -> None:
        super().check(system)
        if self._needs > length(system):
            raise ValueError(
                f"indices must be below {system.q}, the number of sketches, got {self._needs - 1}"
            )

    def draw(self, system: System, tick: Tick) -> jax.Array:
        return at(self.indices, tick.count % len(self.indices))


def cyclic() -> Sampler:
    """Takes sketch k mod q at step k: the order of Kaczmarz (1937)."""
    return Cyclic()


def shuffled() -> Sampler:
    """Takes every sketch once in each pass of q steps, in a new random order each time."""
    return Shuffled()


def fixed(indices: Any) -> Sampler:
    """Takes sketch indices[k] at step k, and starts again at the end of the list."""
    indices = checks.numbers("indices", indices)
    if indices.ndim != 1 or indices.size == 0:
        raise ValueError(f"indices must be a vector that is not empty, got shape {indices.shape}")
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"indices must be integers, got {indices.dtype}")
    if is_traced(indices):
        return Fixed(indices.astype(jnp.int32), 0)
    host = np.asarray(indices)
    if host.min() < 0:
        raise ValueError(f"indices must not be negative, got {host.min()}")
    return Fixed(jnp.asarray(host.astype(np.int32)), int(host.max()) + 1)
