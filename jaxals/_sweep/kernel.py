"""The compiled part of a sweep: a block of seeds by grid points, on one device or on a mesh."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._methods import State
from jaxals._methods.factories import with_parameters
from jaxals._methods.method import _init
from jaxals._run import Runner
from jaxals._tools.pytree import PyTree, static

_TINY = 32  # on the CPU, sketches with fewer entries than this are quicker side by side


class Job(PyTree):
    """All that the trajectories of a sweep share.

    Keys cross the boundary of the compiled code as plain words, and `key_type` restores them.
    """

    runner: Runner
    record: Any
    key: jax.Array
    x0: jax.Array | None
    z0: jax.Array | None
    every: int = static()
    key_type: Any = static()

    @property
    def side_by_side(self) -> bool:
        """Whether seeds step together. The CPU is quicker with one tight loop after another."""
        system = self.runner.system
        return jax.default_backend() != "cpu" or system.A.shape[1] * system.p < _TINY

    def typed(self, state: State) -> State:
        """The state with its key as the user gave it."""
        return state.replace(key=self._wrap(state.key))

    def _wrap(self, words: jax.Array) -> jax.Array:
        return (
            words if self.key_type is None else jax.random.wrap_key_data(words, impl=self.key_type)
        )

    def start(self, points: dict[str, jax.Array], seeds: jax.Array) -> State:
        """The first states, of shape (seeds, points, ...)."""

        def one(point: dict[str, jax.Array], seed: jax.Array) -> State:
            key = jax.random.fold_in(self._wrap(self.key), seed)
            method = with_parameters(self.runner.method, point)
            state = _init(method, self.runner.system, key, self.x0, self.z0)
            return state.replace(key=jax.random.key_data(key))

        size = _count(points)
        return jax.vmap(lambda seed: jax.vmap(one, (0, None), axis_size=size)(points, seed))(seeds)

    def advance(self, points: dict[str, jax.Array], states: State, steps: int) -> tuple[State, Any]:
        """The states after `steps` more steps, and the records from the present step on."""
        method, size, side_by_side = self.runner.method, _count(points), self.side_by_side
        follows = method.sampler._follows_rho and bool({"rho", "c"} & set(points))
        shared = size > 1 and not follows and not method.sampler._adaptive
        runner = self.runner.replace(lanes=size if shared else 1)

        def of_seed(states: State) -> tuple[State, Any]:
            # Left unbatched, these keep the draws common to every grid point.
            common = {name: getattr(states, name)[0] for name in ("key", "count", "laps")}

            def one(given: tuple[dict[str, jax.Array], State]) -> tuple[State, Any]:
                at_point = runner.replace(method=with_parameters(method, given[0]))
                state = self.typed(given[1].replace(**common))
                state, history = at_point.trajectory(state, steps, self.every, self.record)
                return state.replace(key=common["key"]), history

            return _map(one, (points, states), size, shared or side_by_side)

        return _map(of_seed, states, len(states.x), side_by_side)


def _count(points: dict[str, jax.Array]) -> int:
    return max(map(len, points.values()), default=1)


def _map(function: Callable[[Any], Any], items: Any, count: int, side_by_side: bool) -> Any:
    if count == 1:
        result = function(jax.tree.map(lambda leaf: leaf[0], items))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
    return jax.vmap(function)(items) if side_by_side else lax.map(function, items)


@functools.partial(jax.jit, static_argnames="mesh")
def start(job: Job, points: dict[str, jax.Array], seeds: jax.Array, mesh: Any) -> State:
    """`Job.start`, with the seeds divided over the mesh."""
    return _divided(Job.start, mesh)(job, points, seeds)


@functools.partial(jax.jit, static_argnames=("steps", "mesh"))
def advance(job: Job, points: dict[str, jax.Array], states: State, steps: int, mesh: Any) -> Any:
    """`Job.advance`, with the seeds divided over the mesh."""
    return _divided(functools.partial(Job.advance, steps=steps), mesh)(job, points, states)


def _divided(function: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
    if mesh is None:
        return function
    whole, by_seed = jax.P(), jax.P(mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, whole, by_seed), out_specs=by_seed, check_vma=False
    )
