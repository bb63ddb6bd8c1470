"""One step, in two halves: what can be planned without x, and the rest.

`Method.step` takes one half after the other. The loops of `run` plan many steps at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._tools.pytree import Tree
from jaxals.methods import _rho
from jaxals.methods._kept import paired
from jaxals.methods._remembering import recalled
from jaxals.methods._sketch import Prepared, Sketch, prepare, sketch_at
from jaxals.methods._state import Clock, Iterate, State
from jaxals.methods._update import Update
from jaxals.sampling import Sampler, Tick
from jaxals.sampling._sampler import length
from jaxals.sketches import System
from jaxals.sketches._system import tables_of


class Plan(NamedTuple):
    """All of a step that needs no x. Under an adaptive rule, `prepared` is None."""

    clock: Clock
    d: jax.Array
    drawn: Tree
    prepared: Prepared | None

    @property
    def selected(self) -> Tree:
        """What `System.select` gave for this step."""
        assert self.prepared is not None
        return self.prepared.selected


class Stepper(NamedTuple):
    """What all steps of a run share. `update` is the method's own, inside its options."""

    update: Update
    sampler: Sampler
    system: System
    key: jax.Array

    def plan(self, clock: Clock) -> Plan:
        """Draws for the step at this clock, and reads its sketch if that is then known."""
        d = _rho.reciprocal(clock.rho)
        drawn = self.sampler.draw(self.system, Tick(self.key, clock.count, clock.laps, d))
        drawn = jax.tree.map(jnp.asarray, drawn)
        prepared = None if self.sampler.is_adaptive else prepare(self.system, drawn, d)
        return Plan(clock, d, drawn, prepared)

    def step(self, iterate: Iterate, plan: Plan) -> tuple[Iterate, Sketch, jax.Array | None]:
        """The next iterate, the step's sketch, and the u with x+ = x - B^-1 A'S u, if any."""
        state, prepared = self.state(iterate, plan.clock), plan.prepared
        if prepared is None:  # no derivative passes through the choice
            scores = lax.stop_gradient(_Scores(self, state, plan.d, iterate.residuals))
            index = scores.stepper.sampler.choose(scores.stepper.system, plan.drawn, scores)
            prepared = prepare(self.system, jax.tree.map(jnp.asarray, index), plan.d)
        sketch = sketch_at(self.system, self.sampler, prepared, state)
        after = self.update.step(sketch, state)
        return Iterate.of(after), sketch, sketch._point(after.x).u

    def state(self, iterate: Iterate, clock: Clock) -> State:
        """An iterate as a whole state."""
        x, z, memory, _ = iterate
        return State(x, z, clock.rho, self.key, clock.count, clock.laps, memory)


class _Scores(NamedTuple):
    """The `sampling.Scores` of a state."""

    stepper: Stepper
    state: State
    d: jax.Array
    residuals: jax.Array | None

    @property
    def memory(self) -> dict[str, jax.Array]:
        """The sampler's memory."""
        return recalled(self.state.memory)

    def losses(self, indices: jax.Array | None = None) -> jax.Array:
        """The update's losses."""
        update = self.stepper.update
        return self._each(lambda sketch, r: update.loss(sketch, self.state, r), self.d, indices)

    def distances(self, indices: jax.Array | None = None) -> jax.Array:
        """Twice the losses of SP."""
        return 2 * self._each(Sketch.loss, jnp.zeros_like(self.d), indices)

    def _each(
        self,
        score: Callable[[Sketch, jax.Array], jax.Array],
        d: jax.Array,
        indices: jax.Array | None,
    ) -> jax.Array:
        _, sampler, system, _ = self.stepper
        x = paired(system, self.state)

        def one(index: jax.Array, gram: Tree, r: jax.Array | None) -> jax.Array:
            selected = system.select(index)
            gram = system.stored_gram(index, selected) if gram is None else gram
            prepared = Prepared(index, d, selected, system.small_problem(gram, d))
            r = system.residual(selected, x) if r is None else r
            return score(sketch_at(system, sampler, prepared, self.state), r)

        def linearised(index: jax.Array) -> jax.Array:
            sketch = sketch_at(system, sampler, prepare(system, index, d), self.state)
            return score(sketch, sketch.residual(self.state.x))

        if system.linearises_at_x:
            return jax.vmap(linearised)(jnp.arange(length(system)) if indices is None else indices)
        if indices is not None:
            return jax.vmap(one)(indices, None, None)
        r = system.all_residuals(x) if self.residuals is None else self.residuals
        return jax.vmap(one)(jnp.arange(len(r)), tables_of(system).grams, r)
