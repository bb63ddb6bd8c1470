"""Rules that draw each index independently of the past."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.in_place import at
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks, draws
from jaxals._tools.pytree import Number, Tree, derived, ranged
from jaxals.sampling._sampler import Sampler, Tick, length, words
from jaxals.sketches import System
from jaxals.sketches._system import tables_of


class Uniform(Sampler):
    """Every sketch alike, or the family's own distribution."""

    def check(self, system: System) -> None:
        """Applies to every family."""

    def draw(self, system: System, tick: Tick) -> Tree:
        return system.draw(tick.key) if system.q is None else draws.index(words(tick), system.q)

    def probabilities(self, system: System, d: jax.Array) -> jax.Array | None:
        return None if system.q is None else jnp.full(system.q, 1 / system.q, system.b.real.dtype)

    def frequency(self, system: System, d: jax.Array, index: jax.Array) -> Number:
        return 1.0


class SquaredNorm(Sampler):
    """In proportion to |Y_i|_F^2."""

    def draw(self, system: System, tick: Tick) -> jax.Array:
        return tables_of(system).by_size.draw(words(tick))

    def probabilities(self, system: System, d: jax.Array) -> jax.Array:
        return _normalised(tables_of(system).sizes)

    def frequency(self, system: System, d: jax.Array, index: jax.Array) -> Number:
        return _frequency(system, 0 * d, index)


class Convenient(Sampler):
    """In proportion to d + |Y_i|_F^2: a mixture of the two rules above."""

    follows_rho: ClassVar[bool] = True

    def draw(self, system: System, tick: Tick) -> jax.Array:
        q, tables, random = length(system), tables_of(system), words(tick)
        coin = draws.fraction(draws.block(random, 0, 0)[0], tick.d.dtype)
        evenly = coin * (tick.d + tables.total / q) < tick.d
        return jnp.where(evenly, draws.index(random, q), tables.by_size.draw(random))

    def probabilities(self, system: System, d: jax.Array) -> jax.Array:
        return _normalised(d + tables_of(system).sizes)

    def frequency(self, system: System, d: jax.Array, index: jax.Array) -> Number:
        return _frequency(system, d, index)


class Weighted(Sampler):
    """In proportion to given weights."""

    weights: jax.Array = ranged("[0, inf)")
    _table: draws.Table = derived()
    _mean: jax.Array = derived()

    def check(self, system: System) -> None:
        super().check(system)
        if self.weights.shape != (system.q,):
            raise ValueError(
                f"p must have {system.q} weights, one for each sketch, got {self.weights.size}"
            )

    def draw(self, system: System, tick: Tick) -> jax.Array:
        return self._table.draw(words(tick))

    def probabilities(self, system: System, d: jax.Array) -> jax.Array:
        return _normalised(self.weights).astype(system.b.real.dtype)

    def frequency(self, system: System, d: jax.Array, index: jax.Array) -> Number:
        return (at(self.weights, index) / self._mean).astype(d.dtype)

    def replace(self, **changes: Any) -> Self:
        if "weights" in changes:
            changes["weights"] = jnp.asarray(changes["weights"])
            changes["_table"] = draws.table(changes["weights"])
            changes["_mean"] = changes["weights"].mean()
        return super().replace(**changes)


def _frequency(system: System, d: jax.Array, index: jax.Array) -> jax.Array:
    tables = tables_of(system)
    mean = d + tables.total / length(system)
    return jnp.where(mean > 0, (d + at(tables.sizes, index)) / jnp.where(mean > 0, mean, 1), 1)


def _normalised(weights: jax.Array) -> jax.Array:
    top = jax.lax.stop_gradient(weights.max())
    weights = jnp.where(top > 0, weights / jnp.where(top > 0, top, 1), 1)
    return weights / weights.sum()


def uniform() -> Sampler:
    """Draws each sketch with probability 1/q. A family of fresh sketches draws its own."""
    return Uniform()


def squared_norm() -> Sampler:
    """Draws sketch i in proportion to |Y_i|_F^2 = tr(G^-1 M_i).

    For rows that is the squared norm |a_i|^2: the rule of Strohmer and Vershynin (2009).
    """
    return SquaredNorm()


def convenient() -> Sampler:
    """Draws sketch i with probability (1 + rho |Y_i|_F^2) / (q + rho sum_j |Y_j|_F^2).

    Here |Y_i|_F^2 = tr(G^-1 M_i), a row's squared norm. This is the paper's rule (eq. 46), with q
    in place of its 1 in the denominator. It follows rho as that changes, and under SP it is
    `squared_norm`.
    """
    return Convenient()


def weighted(p: Any) -> Sampler:
    """Draws sketch i in proportion to p[i]. The q weights need not sum to one; 0 is never drawn."""
    weights = checks.numbers("p", p)
    if weights.ndim != 1 or weights.size == 0 or np.iscomplexobj(weights):
        raise ValueError(
            f"p must be a real vector of weights, got {weights.dtype} of shape {weights.shape}"
        )
    if not is_traced(weights):
        checks.magnitude("p", weights)
        host = np.asarray(weights)
        if host.min() < 0:
            raise ValueError(f"p must not be negative, but p[{host.argmin()}] = {host.min()}")
        if host.max() == 0:
            raise ValueError("p must have a positive weight, but all are zero")
    dtype = np.float32 if weights.dtype == np.float32 else jnp.result_type(float)
    weights = checks.cast("p", weights, dtype)
    return Weighted(weights).replace(weights=weights)
