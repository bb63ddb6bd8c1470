"""One step: choose a sketch, and hand it to the update. Every loop shares these functions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._tools.pytree import Tree
from jaxals.methods._kept import paired
from jaxals.methods._sketch import Point, Prepared, Sketch, finished, prepare
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sampling import Sampler
from jaxals.sampling._sampler import length
from jaxals.sketches import System
from jaxals.sketches._system import tables_of


def sketch_at(system: System, sampler: Sampler, prepared: Prepared, state: State) -> Sketch:
    """The sketch that a step from this state receives."""
    kept = state.memory["kept"] if system.keeps_vector else None
    selected, problem = finished(system, prepared, state.x)
    trail = [Point(state.x, kept, jnp.zeros_like(state.z))]
    return Sketch(system, sampler, prepared.index, prepared.d, selected, problem, _trail=trail)


def take(update: Update, sketch: Sketch, state: State) -> tuple[State, jax.Array | None]:
    """The state after the update, and the u with x+ = x - B^-1 A'S u, if there is one."""
    after = update.step(sketch, state)
    _, _, u, last = sketch._find(after.x)
    if u is None or after.z is last:
        return after, u
    # Given a second use for u, XLA computes it once and then moves x in place.
    return after.replace(z=after.z + (u - u)), u


class Scores(NamedTuple):
    """The `sampling.Scores` of a state; `tracked` holds every residual, if they are known."""

    update: Update
    sampler: Sampler
    system: System
    state: State
    d: jax.Array
    tracked: jax.Array | None

    def losses(self, indices: jax.Array | None = None) -> jax.Array:
        """The update's losses."""
        return self._each(
            lambda sketch, r: self.update.loss(sketch, self.state, r), self.d, indices
        )

    def distances(self, indices: jax.Array | None = None) -> jax.Array:
        """Twice the losses of SP."""
        return 2 * self._each(Sketch.loss, jnp.zeros_like(self.d), indices)

    def _each(
        self, score: Callable[..., jax.Array], d: jax.Array, indices: jax.Array | None
    ) -> jax.Array:
        system, x = self.system, paired(self.system, self.state)

        def one(index: jax.Array, gram: Tree, r: jax.Array | None) -> jax.Array:
            selected = system.select(index)
            gram = system.stored_gram(index, selected) if gram is None else gram
            prepared = Prepared(index, d, selected, system.small_problem(gram, d))
            r = system.residual(selected, x) if r is None else r
            return score(sketch_at(system, self.sampler, prepared, self.state), r)

        def linearised(index: jax.Array) -> jax.Array:
            sketch = sketch_at(system, self.sampler, prepare(system, index, d), self.state)
            return score(sketch, sketch.residual(self.state.x))

        if system.linearises_at_x:
            return jax.vmap(linearised)(jnp.arange(length(system)) if indices is None else indices)
        if indices is not None:
            return jax.vmap(one)(indices, None, None)
        r = system.all_residuals(x) if self.tracked is None else self.tracked
        return jax.vmap(one)(jnp.arange(len(r)), tables_of(system).grams, r)


def choose(drawn: Tree, scores: Scores) -> Tree:
    """The index of the step. No derivative passes through the choice."""
    if not scores.sampler.is_adaptive:
        return drawn
    scores = lax.stop_gradient(scores)
    return scores.sampler.choose(scores.system, drawn, scores)
