"""The compiled part of a sweep: a block of seeds by grid points, on one device or on a mesh."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._run import Iteration, Runner, has_own_step, runner_of, started
from jaxals._sweep import stopping
from jaxals._tools.pytree import Number, PyTree, Tree, is_key, static
from jaxals.methods._parameters import find, with_parameters
from jaxals.methods._state import State
from jaxals.sketches import System

_TINY = 32  # on the CPU, sketches with fewer entries than this are quicker side by side


class Job(PyTree):
    """All that the trajectories of a sweep share.

    Keys cross the boundary of the compiled code as plain words. `key_type` is the generator that
    restores the key, and `state_keys` has one for each leaf of a state, or None where it is no key.
    """

    runner: Runner
    record: Callable[..., Tree] | None
    key: jax.Array
    x0: jax.Array | None
    z0: jax.Array | None
    every: int = static()
    key_type: Any = static()
    state_keys: tuple[Any, ...] = static(default=())
    first_seed: jax.Array | None = None
    until: Number | None = None

    @property
    def side_by_side(self) -> bool:
        """Whether seeds step together. The CPU is quicker with one tight loop after another."""
        system = self.runner.system
        return jax.default_backend() != "cpu" or system.A.shape[1] * system.p < _TINY

    def with_state_keys(self) -> "Job":
        """The job with its `state_keys` found out."""
        found = []

        def note(job: Job) -> None:
            for leaf in jax.tree.leaves(job.first({}, jnp.uint32(0))):
                found.append(jax.random.key_impl(leaf) if is_key(leaf) else None)

        jax.eval_shape(note, self)
        return self.replace(state_keys=tuple(found))

    def typed(self, state: State) -> State:
        """The state with its keys as `init` made them."""
        leaves, tree = jax.tree.flatten(state)
        return jax.tree.unflatten(tree, map(_wrapped, leaves, self.state_keys))

    def seed_key(self, seed: jax.Array) -> jax.Array:
        """The key of one seed's runs."""
        seed = seed if self.first_seed is None else seed + self.first_seed
        return jax.random.fold_in(_wrapped(self.key, self.key_type), seed)

    def first(self, point: dict[str, jax.Array], seed: jax.Array) -> State:
        """The first state of one run."""
        method = with_parameters(self.runner.method, point)
        return started(method, self.runner.system, self.seed_key(seed), x0=self.x0, z0=self.z0)

    def start(self, points: dict[str, jax.Array], seeds: jax.Array) -> State:
        """The first states, of shape (seeds, points, ...)."""
        of_seed = jax.vmap(self.first, (0, None), axis_size=_count(points))
        return as_words(jax.vmap(of_seed, (None, 0))(points, seeds))

    def trajectory(self, state: State, steps: int) -> tuple[State, Tree]:
        """One run's state after `steps` more steps, and its records from the present step on."""
        given = self.typed(state), steps, self.every, self.record
        if self.until is None:
            state, history = self.runner.trajectory(*given)
        else:
            state, history = stopping.trajectory(self.runner, *given, self.until)
        return as_words(state), history

    def advance(self, points: dict[str, jax.Array], states: State, steps: int) -> tuple[State, Any]:
        """The states after `steps` more steps, and the records from the present step on."""
        method, size = self.runner.method, _count(points)
        varied = [find(method, name, "grid").path for name in points]
        in_step = self.until is None  # runs that stop at different steps share no draws
        shared = self.runner.side_by_side(size, varied) if size > 1 and in_step else None
        runner = shared or self.runner

        def of_seed(states: State) -> tuple[State, Any]:
            # Left unbatched, these keep the draws common to every grid point.
            names = ("key", "count", "laps") if in_step and not has_own_step(method) else ()
            common = {name: getattr(states, name)[0] for name in names}

            def one(given: tuple[dict[str, jax.Array], State]) -> tuple[State, Any]:
                at_point = runner.replace(method=with_parameters(method, given[0]))
                state = given[1].replace(**common) if common else given[1]
                return self.replace(runner=at_point).trajectory(state, steps)

            return mapped(one, (points, states), size, shared is not None or self.side_by_side)

        return mapped(of_seed, states, len(jax.tree.leaves(states)[0]), self.side_by_side)


def _wrapped(words: jax.Array, generator: Any) -> jax.Array:
    return words if generator is None else jax.random.wrap_key_data(words, impl=generator)


def as_words(state: State) -> State:
    """The state with its keys as plain words."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)


def _count(points: dict[str, jax.Array]) -> int:
    return max(map(len, points.values()), default=1)


def mapped(function: Callable[[Any], Any], items: Any, count: int, side_by_side: bool) -> Any:
    """Maps over the first axis, all at once or one after another."""
    if count == 1:
        result = function(jax.tree.map(lambda leaf: leaf[0], items))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
    return jax.vmap(function)(items) if side_by_side else lax.map(function, items)


@functools.partial(jax.jit, static_argnames="steps")
def tables_of(method: Iteration, system: System, steps: int) -> Runner:
    """A runner without its method and its system, which returning them would copy."""
    return runner_of(method, system, steps).replace(method=None, system=None)


@functools.partial(jax.jit, static_argnames="mesh")
def start(job: Job, points: dict[str, jax.Array], seeds: jax.Array, mesh: Any) -> State:
    """`Job.start`, with the seeds divided over the mesh."""
    return divided(Job.start, mesh)(job, points, seeds)


@functools.partial(jax.jit, static_argnames=("steps", "mesh"))
def advance(job: Job, points: dict[str, jax.Array], states: State, steps: int, mesh: Any) -> Any:
    """`Job.advance`, with the seeds divided over the mesh."""
    return divided(functools.partial(Job.advance, steps=steps), mesh)(job, points, states)


def divided(function: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
    """A function of three arguments, of which the last is divided over the mesh."""
    if mesh is None:
        return function
    whole, by_seed = jax.P(), jax.P(mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, whole, by_seed), out_specs=by_seed, check_vma=False
    )
