"""The compiled part of a sweep: a block of seeds by grid points, on one device or on a mesh."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxals._run import Loop, Record, driver, has_own_step, started
from jaxals._run.choice import GridLoop
from jaxals._run.side_by_side import STATE_AXES, SideBySide
from jaxals._tools import loops
from jaxals._tools.loops import Count
from jaxals._tools.pytree import Number, PyTree, Tree, is_key, static
from jaxals.methods._method import Method
from jaxals.methods._parameters import with_parameters
from jaxals.methods._state import State

_TINY = 32  # on the CPU, sketches with fewer entries than this gain from `vmap`


class Job(PyTree):
    """All that the trajectories of a sweep share.

    Keys cross the boundary of the compiled code as plain words. `key_type` is the generator that
    restores the key, and `state_keys` has one for each leaf of a state, or None where it is no key.
    With a `capacity`, the number of steps is traced, and there is space for so many more records.
    Under a transformation the `platform` is None, since only the lowering knows it.
    """

    loop: Loop
    record: Callable[..., Tree] | None
    key: jax.Array
    x0: jax.Array | None
    z0: jax.Array | None
    every: int = static()
    key_type: Any = static()
    state_keys: tuple[Any, ...] = static(default=())
    first_seed: jax.Array | None = None
    until: Number | None = None
    capacity: int | None = static(default=None)
    grid_loop: GridLoop = static(default="in_turn")
    platform: str | None = static(default=None)

    @property
    def batched(self) -> bool | None:
        """Whether runs go under `vmap`. The CPU is quicker with one loop after another."""
        system = self.loop.system
        if system.A.shape[1] * system.p < _TINY:
            return True
        return None if self.platform is None else self.platform != "cpu"

    def with_state_keys(self) -> "Job":
        """The job with its `state_keys` found out."""
        found = []

        def note(job: Job) -> None:
            for leaf in jax.tree.leaves(job.first({}, job.key)):
                found.append(jax.random.key_impl(leaf) if is_key(leaf) else None)

        jax.eval_shape(note, self)
        return self.replace(state_keys=tuple(found))

    def typed(self, state: State) -> State:
        """The state with its keys as `init` made them."""
        leaves, tree = jax.tree.flatten(state)
        return jax.tree.unflatten(tree, map(_wrapped, leaves, self.state_keys))

    def keys(self, seeds: Any) -> jax.Array:
        """The words of each seed's key. One compiled program finds them for every method."""
        return _keys(self.key, seeds, self.first_seed, self.key_type)

    def typed_key(self, words: jax.Array) -> jax.Array:
        """One of the `keys`, as a key of the kind that the user gave."""
        return _wrapped(words, self.key_type)

    def first(self, point: dict[str, jax.Array], key: jax.Array) -> State:
        """The first state of one run, from one of the `keys`."""
        method = with_parameters(self.loop.method, point)
        return started(method, self.loop.system, self.typed_key(key), x0=self.x0, z0=self.z0)

    def start(self, points: dict[str, jax.Array], keys: jax.Array) -> State:
        """The first states, of shape (seeds, points, ...)."""
        of_seed = jax.vmap(self.first, (0, None), axis_size=_count(points))
        return as_words(jax.vmap(of_seed, (None, 0))(points, keys))

    def trajectory(self, state: State, steps: Any) -> tuple[State, Tree]:
        """One run's state after `steps` more steps, and its records from the present step on."""
        state, history = self._driven(self.loop, self.typed(state), steps, self.record)
        return as_words(state), history

    def _driven(
        self, loop: Loop, state: State, steps: driver.Steps, record: Record | None
    ) -> tuple[State, Tree]:
        if self.until is None or record is None:
            return driver.trajectory(loop, state, steps, self.every, record, self.capacity or 0)
        capacity = -(-int(steps) // self.every) if self.capacity is None else self.capacity
        state, history = driver.until(loop, state, steps, self.every, record, capacity, self.until)
        return state, history[: steps // self.every + 1] if self.capacity is None else history

    def advance(
        self,
        points: dict[str, jax.Array],
        states: State,
        steps: Any,
        used: tuple[Count, Count] = (None, None),
    ) -> tuple[State, Any]:
        """The states after `steps` more steps, and the records from the present step on.

        `used` counts the seeds and the grid points that are not padding.
        """
        loop, method = self.loop, self.loop.method

        def of_seed(states: State) -> tuple[State, Tree]:
            if self.grid_loop == "side_by_side":
                return self._side_by_side(points, states, steps)
            # Left unbatched, these keep the draws common to every grid point.
            in_step = self.until is None and not has_own_step(method)
            common = _common(states) if in_step else {}

            def one(given: tuple[dict[str, jax.Array], State]) -> tuple[State, Tree]:
                at_point = loop.replace(method=with_parameters(method, given[0]))
                state = given[1].replace(**common) if common else given[1]
                return self.replace(loop=at_point).trajectory(state, steps)

            return mapped(one, (points, states), used[1], self.grid_loop == "vmap" or self.batched)

        return mapped(of_seed, states, used[0], self.batched)

    def _side_by_side(
        self, points: dict[str, jax.Array], states: State, steps: driver.Steps
    ) -> tuple[State, Tree]:
        assert isinstance(self.loop.method, Method)
        loop = SideBySide(self.loop.method, self.loop.system, points)
        record = self.record and jax.vmap(self.record, (None, STATE_AXES))
        state, history = self._driven(
            loop, self.typed(states.replace(**_common(states))), steps, record
        )
        states = jax.vmap(as_words, (STATE_AXES,))(state)
        return states, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), history)


def _common(states: State) -> dict[str, jax.Array]:
    """The fields that all the grid points of one seed share."""
    return {name: getattr(states, name)[0] for name in ("key", "count", "laps")}


@functools.partial(jax.jit, static_argnames="generator")
def _keys(words: jax.Array, seeds: jax.Array, first: jax.Array | None, generator: Any) -> jax.Array:
    key, seeds = _wrapped(words, generator), seeds if first is None else seeds + first
    # Under `vmap`, the generator "unsafe_rbg" would give other keys.
    return jax.lax.map(lambda seed: jax.random.key_data(jax.random.fold_in(key, seed)), seeds)


def _wrapped(words: jax.Array, generator: Any) -> jax.Array:
    return words if generator is None else jax.random.wrap_key_data(words, impl=generator)


def as_words(state: State) -> State:
    """The state with its keys as plain words."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)


def _count(points: dict[str, jax.Array]) -> int:
    return max(map(len, points.values()), default=1)


def mapped(
    function: Callable[[Tree], Tree], items: Tree, used: Count, batched: bool | None
) -> Tree:
    """Maps over the first axis: under `vmap`, or in turn through the first `used`.

    If `batched` is None, the lowering takes them in turn on the CPU alone.
    """

    def in_turn(items: Tree) -> Tree:
        return loops.scan(lambda _, item: (None, function(item)), None, items, used)[1]

    if batched is False or len(jax.tree.leaves(items)[0]) == 1:
        return in_turn(items)
    if batched:
        return jax.vmap(function)(items)
    function = jax.jit(function)  # so that it is traced once
    return jax.lax.platform_dependent(items, cpu=in_turn, default=jax.vmap(function))


@functools.partial(jax.jit, static_argnames="mesh")
def start(job: Job, points: dict[str, jax.Array], keys: jax.Array, mesh: Any) -> State:
    """`Job.start`, with the seeds divided over the mesh."""
    return divided(Job.start, mesh)(job, points, keys)


@functools.partial(jax.jit, static_argnames="mesh")
def advance(job: Job, shared: Tree, states: State, live: jax.Array, mesh: Any) -> Any:
    """`Job.advance`, with the seeds divided over the mesh.

    `shared` holds the grid points, how many of them count, and the steps. `live` marks the seeds
    that count, which come first on each device.
    """

    def on_device(job: Job, shared: Tree, own: Tree) -> Any:
        points, used, steps = shared
        return job.advance(points, own[0], steps, (own[1].sum(dtype=jnp.int32), used))

    return divided(on_device, mesh)(job, shared, (states, live))


@functools.partial(jax.jit, static_argnames="steps")
def whole(job: Job, points: dict[str, jax.Array], seeds: jax.Array, steps: int) -> Any:
    """All the steps of all the runs, as a transformation needs them."""
    return job.advance(points, job.start(points, job.keys(seeds)), steps)


def divided(function: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
    """A function of three arguments, of which the last is divided over the mesh."""
    if mesh is None:
        return function
    whole, by_seed = jax.P(), jax.P(mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, whole, by_seed), out_specs=by_seed, check_vma=False
    )
