"""One step along a given sketch: the update that every method and every loop shares."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._methods import momentum
from jaxals._methods.state import Iterate
from jaxals._tools.arithmetic import clipped
from jaxals._tools.batching import largest
from jaxals._tools.pytree import at
from jaxals.sketches import System

if TYPE_CHECKING:
    from jaxals._methods.method import Method


class Move(NamedTuple):
    """A step as far as it can be worked out without x."""

    index: Any  # type: ignore[assignment]
    sketch: Any
    problem: Any
    d: jax.Array


def prepare(system: System, index: Any, d: jax.Array) -> Move:
    """Reads the sketch and sets up its small problem."""
    sketch = system.select(index)
    return Move(index, sketch, small_problem(system, index, sketch, d), d)


def small_problem(system: System, index: Any, sketch: Any, d: jax.Array) -> Any:
    """The problem of one sketch. Compiled code cannot raise, so an index out of range gives NaN."""
    if system.q is not None:
        d = jnp.where((index >= 0) & (index < system.q), d, jnp.nan)
    return system._problem(system._stored_gram(index, sketch), d)


def update(method: "Method", system: System, it: Iterate, move: Move) -> tuple[Iterate, jax.Array]:
    """u = (dG + M)^-1 (r + dGz) and x+ = x - omega B^-1 A'S u. Returns the iterate and omega u."""
    r = _residual(system, it, move.index, move.d, system.residual(move.sketch, it.point))
    u = move.problem.multiplier(r, it.z if method.name == "als" else None, system.G)
    if system._one_sided:  # the multiplier of an inequality never goes below zero
        u = jnp.maximum(u, _floor(it, move.index))
    # Given a second use for u, XLA computes it once and then moves x in place.
    it = it._replace(z=u if method.name == "als" else u - u)
    u = jnp.asarray(method.relaxation, u.dtype) * u
    it = it.moved_to(system.move(move.sketch, it.point, u))

    if method.name == "ridge":
        y = it.memory["multipliers"]
        y = lax.dynamic_update_index_in_dim(y, at(y, move.index) + u, move.index, 0)
        it = it.remembering(multipliers=y)
    if method._has_momentum:
        w = system.move(move.sketch, jax.tree.map(jnp.zeros_like, it.point), -u)
        if method.momentum is None:
            it = momentum.adaptive(it, w, r, system)
        else:
            it = momentum.fixed(it, w, jnp.asarray(method.momentum))
    if method.bounds is not None:
        lower, upper = (
            jnp.broadcast_to(end.astype(it.x.dtype), it.x.shape) for end in method.bounds
        )
        # Momentum moves every entry of x, not only those of the sketch.
        clip = clipped if method._has_momentum else functools.partial(system._clip, move.sketch)
        inside = clip(it.x, lower, upper)
        if method.momentum is not None:  # the heavy ball follows the move that x really made
            it = it.remembering(velocity=it.memory["velocity"] + (it.x - inside))
        it = it._replace(x=inside)
    return it, u


def loss(
    method: "Method", system: System, it: Iterate, index: Any, problem: Any, d: Any, r: jax.Array
) -> jax.Array:
    """The sketched loss f, from the sketch's residual."""
    r = _residual(system, it, index, d, r)
    if system._one_sided:
        r = jnp.where((r > 0) | (_floor(it, index) < 0), r, 0)
    return system._loss(problem, r, it.z if method.name == "als" else None)


def _residual(system: System, it: Iterate, index: Any, d: jax.Array, r: jax.Array) -> jax.Array:
    """In the ridge form, each sketch's own multiplier takes up part of its residual."""
    if "multipliers" not in it.memory:
        return r
    y = at(it.memory["multipliers"], index)
    return r - d.astype(r.dtype) * (y if system.G is None else system.G @ y)


def _floor(it: Iterate, index: Any) -> Any:
    return -at(it.memory["multipliers"], index) if "multipliers" in it.memory else 0


class Scores(NamedTuple):
    """The `sampling.Scores` of an iterate; `tracked` holds every residual, if they are known."""

    method: "Method"
    system: System
    it: Iterate
    d: jax.Array
    tracked: jax.Array | None = None

    def losses(self, indices: jax.Array | None = None) -> jax.Array:
        """The sketched losses."""

        def score(index: jax.Array, gram: Any, r: jax.Array) -> jax.Array:
            problem = self.system._problem(gram, self.d)
            return loss(self.method, self.system, self.it, index, problem, self.d, r)

        return self._each(score, indices)

    def distances(self, indices: jax.Array | None = None) -> jax.Array:
        """Twice the losses of SP."""

        def score(index: jax.Array, gram: Any, r: jax.Array) -> jax.Array:
            r = jnp.maximum(r, 0) if self.system._one_sided else r
            return 2 * self.system._loss(
                self.system._problem(gram, jnp.zeros_like(self.d)), r, None
            )

        return self._each(score, indices)

    def _each(self, score: Any, indices: jax.Array | None) -> jax.Array:
        if indices is None:
            system = self.system._with_tables()
            assert system._tables is not None
            r = system._residuals(self.it.point) if self.tracked is None else self.tracked
            return jax.vmap(score)(jnp.arange(len(r)), system._tables.grams, r)

        def one(index: jax.Array) -> jax.Array:
            sketch = self.system.select(index)
            gram = self.system._stored_gram(index, sketch)
            return score(index, gram, self.system.residual(sketch, self.it.point))

        return jax.vmap(one)(indices)


def choose(
    method: "Method", system: System, it: Iterate, drawn: Any, d: jax.Array, tracked: Any = None
) -> Any:
    """The index of the step. No derivative passes through the choice."""
    if not method.sampler._adaptive:
        return drawn
    method, system, it, d = lax.stop_gradient((method, system, it, d))
    return method.sampler.choose(system, drawn, Scores(method, system, it, d, tracked))


def refreshed(system: System, it: Iterate, steps: int) -> Iterate:
    """Recomputes a kept residual if it is due, and ages it by the steps about to be taken.

    Once in eight passes over the columns costs about a sixteenth of the time.
    """
    if "age" not in it.memory:
        return it

    def recompute() -> Iterate:
        fresh = it.remembering(age=jnp.zeros_like(it.memory["age"]))
        if "velocity" not in it.memory:
            return fresh.remembering(kept=system._recompute(it.x))  # type: ignore[arg-type]
        kept, change = jax.jvp(system._recompute, (it.x,), (it.memory["velocity"],))
        return fresh.remembering(kept=kept, kept_velocity=change)

    it = lax.cond(largest(it.memory["age"]) >= 8 * (system.q or 1), recompute, lambda: it)
    return it.remembering(age=it.memory["age"] + steps)


def averaged(before: Iterate, after: Iterate, terms: jax.Array) -> Iterate:
    """Takes the iterate before a step into the means, which then hold `terms` iterates.

    The sums are compensated: in float32 a plain running mean stops moving after about 10^4 steps.
    """
    entries = {}
    for name in ("x", "z"):
        mean, lost = after.memory[f"{name}_mean"], after.memory[f"{name}_mean_lost"]
        change = (getattr(before, name) - mean) / jnp.maximum(terms, 1).astype(mean.dtype) + lost
        moved = mean + change
        entries[f"{name}_mean"] = jnp.where(terms > 0, moved, getattr(after, name))
        entries[f"{name}_mean_lost"] = jnp.where(terms > 0, change - (moved - mean), 0)
    return after.remembering(**entries)
