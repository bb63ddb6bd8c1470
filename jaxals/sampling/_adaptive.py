"""Rules that look at the iterate."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.in_place import at
from jaxals._backend.reductions import folded
from jaxals._tools import checks, draws
from jaxals._tools.pytree import Number, Tree, Work, ranged, static
from jaxals.sampling._sampler import Sampler, Scores, Tick, length, scoring_cost, words
from jaxals.sketches import System
from jaxals.sketches._system import tables_of

_MEMORY = 2**28


class Greedy(Sampler):
    """The largest loss among tau sketches."""

    tau: int | None = static()
    memory: int = static()

    def check(self, system: System) -> None:
        super().check(system)
        _at_most_q(system, tau=self.tau)

    def draw(self, system: System, tick: Tick) -> jax.Array | None:
        return _candidates(system, tick, self.tau)

    def choose(self, system: System, drawn: jax.Array | None, scores: Scores) -> jax.Array:
        losses = scores.losses(drawn)
        best = _first(losses == _top(losses))
        return best if drawn is None else at(drawn, best)

    def step_cost(self, system: System) -> Work:
        return scoring_cost(system, self.tau)

    def table_budget(self, system: System) -> int:
        return self.memory if self.tau in (None, system.q) else 0


class Capped(Sampler):
    """A draw, by loss, among the sketches whose loss reaches a threshold."""

    theta: Number = ranged("[0, 1]")
    tau1: int | None = static()
    tau2: int | None = static()
    memory: int = static()

    def check(self, system: System) -> None:
        super().check(system)
        _at_most_q(system, tau1=self.tau1, tau2=self.tau2)

    def draw(self, system: System, tick: Tick) -> jax.Array:
        return words(tick)

    def choose(self, system: System, drawn: jax.Array, scores: Scores) -> jax.Array:
        f = scores.losses()
        theta = jnp.asarray(self.theta, f.dtype)
        level = theta * _expected_best(f, self.tau1) + (1 - theta) * _expected_best(f, self.tau2)
        # With ties, rounding can lift the level above every loss.
        return draws.weighted(drawn, jnp.where(f >= jnp.minimum(level, _top(f)), f, 0))

    def table_budget(self, system: System) -> int:
        return self.memory


class Quantile(Sampler):
    """A uniform draw among the sketches that lie nearest to x."""

    level: Number = ranged("(0, 1]")
    tau: int | None = static()
    memory: int = static()

    def check(self, system: System) -> None:
        super().check(system)
        _at_most_q(system, tau=self.tau)

    def draw(self, system: System, tick: Tick) -> tuple[jax.Array | None, jax.Array]:
        return _candidates(system, tick, self.tau), draws.block(words(tick), 0, 0)

    def choose(self, system: System, drawn: Tree, scores: Scores) -> jax.Array:
        candidates, random = drawn
        distances = scores.distances(candidates)
        # A zero sketch is always at distance 0, and enough of them would fill the quantile.
        sizes = jnp.ones(length(system)) if system.linearises_at_x else tables_of(system).sizes
        live = (sizes if candidates is None else sizes[candidates]) > 0
        rank = jnp.ceil(jnp.asarray(self.level, distances.dtype) * live.sum(dtype=distances.dtype))
        limit = at(
            jnp.sort(jnp.where(live, distances, jnp.inf)), jnp.maximum(rank.astype(int) - 1, 0)
        )
        chosen = draws.weighted(random, (live & (distances <= limit)).astype(distances.dtype))
        return chosen if candidates is None else at(candidates, chosen)

    def step_cost(self, system: System) -> Work:
        return scoring_cost(system, self.tau)

    def table_budget(self, system: System) -> int:
        return self.memory if self.tau in (None, system.q) else 0


def _at_most_q(system: System, **sizes: int | None) -> None:
    for name, size in sizes.items():
        if size is not None:
            checks.at_most(name, size, length(system), "the number of sketches")


def _candidates(system: System, tick: Tick, tau: int | None) -> jax.Array | None:
    q = length(system)
    return None if tau is None or tau == q else draws.subset(words(tick), tau, q)


def _top(f: jax.Array) -> jax.Array:
    return folded(jnp.maximum, f).max()


def _first(flags: jax.Array) -> jax.Array:
    """The index of the first true flag. On the CPU this is twice as fast as `argmax`."""
    places = jnp.arange(flags.size, dtype=jnp.int32)
    return folded(jnp.minimum, jnp.where(flags, places, flags.size - 1)).min()


def _expected_best(f: jax.Array, tau: int | None) -> jax.Array:
    """E_tau, the mean of the largest loss among tau random sketches (eq. 56).

    With the losses sorted upward it is the sum of w_j f_j over j >= tau, where w_q = tau/q and
    w_(j-1) = w_j (j - tau)/(j - 1). The paper's binomials for w overflow from q = 1030.
    """
    q = f.size
    if tau is None or tau == q:
        return _top(f)
    if tau == 1:
        return f.mean()
    j = np.arange(q, tau, -1)
    weights = tau / q * np.cumprod(np.append(1.0, (j - tau) / (j - 1)))
    return jnp.sort(f)[tau - 1 :] @ jnp.asarray(weights[::-1], f.dtype)


def _size(name: str, tau: int | None) -> int | None:
    return None if tau is None else checks.integer(name, tau)


def _memory(memory: float) -> int:
    return math.floor(checks.scalar("memory", memory, "[0, inf)"))


def greedy(tau: int | None = None, *, memory: int = _MEMORY) -> Sampler:
    """Draws tau different sketches and takes the one with the largest sketched loss f_i.

    On rows this is the sampling Kaczmarz-Motzkin rule of De Loera, Haddock and Needell (2017).
    A step costs about tau sketches, whatever q is.

    Args:
        tau: How many to draw. None means all q: the Motzkin, or maximum-distance, rule.
        memory: A budget in bytes, 256 MiB by default. For a rule that looks at all q sketches,
            `run` and `sweep` keep their residuals up to date from a table of (qp)^2 numbers if it
            fits and pays for itself. Otherwise each step costs a product with A.
    """
    return Greedy(_size("tau", tau), _memory(memory))


def capped(
    theta: float = 0.5, tau1: int | None = None, tau2: int | None = 1, *, memory: int = _MEMORY
) -> Sampler:
    """Draws, in proportion to f_i, from {i : f_i >= theta E_tau1 + (1 - theta) E_tau2}.

    E_tau is the mean loss under `greedy(tau)`: E_1 is the mean of the losses and E_q, written
    None, their maximum. Any other tau costs a sort at each step. `memory` is that of `greedy`.

    This is eq. 58 of the paper. It generalises the greedy randomized Kaczmarz rule of Bai and Wu
    (2018).
    """
    theta = checks.scalar("theta", theta, "[0, 1]")
    return Capped(theta, _size("tau1", tau1), _size("tau2", tau2), _memory(memory))


def quantile(level: float = 0.7, tau: int | None = None, *, memory: int = _MEMORY) -> Sampler:
    """Avoids the sketches that lie farthest from x, for a b with some entries grossly wrong.

    It draws tau different sketches (None means all q), keeps the fraction `level` of them that lie
    nearest to x, and takes one of those at random. Keep `level` well below the fraction of sound
    rows. A step costs tau sketches and a sort. `memory` is that of `greedy`.

    It follows the quantile Kaczmarz method of Haddock, Needell, Rebrova and Swartworth (2022).
    """
    level = checks.scalar("level", level, "(0, 1]")
    return Quantile(level, _size("tau", tau), _memory(memory))
