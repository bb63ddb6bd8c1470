"""The compiled part of the executor: a block of runs by grid points, on one device or on a mesh."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxals._backend.tracing import is_transforming
from jaxals._executor import devices
from jaxals._executor.options import Options
from jaxals._run import Loop, Record, driver, has_own_step, started
from jaxals._run.choice import GridLoop
from jaxals._run.side_by_side import STATE_AXES, SideBySide
from jaxals._tools import loops
from jaxals._tools.loops import Count
from jaxals._tools.pytree import Number, PyTree, Tree, is_key, static
from jaxals.methods._method import Method
from jaxals.methods._parameters import with_parameters
from jaxals.methods._state import State

Points = dict[str, jax.Array]  # for each parameter that varies, its value at every grid point
Leaves = list[jax.Array | None]  # some of a job's leaves, with None in place of the others

_TINY = 32  # on the CPU, sketches with fewer entries than this gain from `vmap`


class Job(PyTree):
    """All that one run is made of, apart from its seed and its grid points.

    Keys cross the boundary of the compiled code as plain words. `key_type` is the generator that
    restores the key, and `state_keys` has one for each leaf of a state, or None where it is no key.
    With a `capacity`, the number of steps is traced, and there is space for so many more records.
    Under a transformation the `platform` is None, since only the lowering knows it.
    """

    loop: Loop
    record: Record | None
    key: jax.Array
    x0: jax.Array | None
    z0: jax.Array | None
    every: int = static()
    key_type: Any = static()
    state_keys: tuple[Any, ...] = static(default=())
    until: Number | None = None
    capacity: int | None = static(default=None)
    grid_loop: GridLoop = static(default="in_turn")
    platform: str | None = static(default=None)

    @classmethod
    def of(
        cls,
        loop: Loop,
        record: Record | None,
        key: jax.Array,
        every: int,
        x0: jax.Array | None,
        z0: jax.Array | None,
        options: Options,
    ) -> "Job":
        """The job for these arguments of `sweep` or `study`."""
        job = cls(
            *(loop, record, jax.random.key_data(key), x0, z0),
            every=1 if record is None else every,
            key_type=_generator(key),
            until=options.until,
            platform=None if is_transforming() else devices.platform(options.mesh, loop.system),
        )
        found: list[Hashable] = []  # JAX tells the generator only of an array; tracing supplies one

        def note(job: Job) -> None:
            found.extend(map(_generator, jax.tree.leaves(job.first({}, job.key))))

        jax.eval_shape(note, job)
        return job.replace(state_keys=tuple(found))

    @property
    def batched(self) -> bool | None:
        """Whether runs go under `vmap`. The CPU is quicker with one loop after another."""
        system = self.loop.system
        if system.A.shape[1] * system.p < _TINY:
            return True
        return None if self.platform is None else self.platform != "cpu"

    def typed(self, state: State) -> State:
        """The state with its keys as `init` made them."""
        leaves, tree = jax.tree.flatten(state)
        return jax.tree.unflatten(tree, map(_wrapped, leaves, self.state_keys))

    def keys(self, seeds: jax.typing.ArrayLike) -> jax.Array:
        """The words of each seed's key. One compiled program finds them for every method."""
        return _keys(self.key, seeds, self.key_type)

    def typed_key(self, words: jax.Array) -> jax.Array:
        """One of the `keys`, as a key of the kind that the user gave."""
        return _wrapped(words, self.key_type)

    def first(self, point: Points, key: jax.Array) -> State:
        """The first state of one run, from one of the `keys`."""
        method = with_parameters(self.loop.method, point)
        return started(method, self.loop.system, self.typed_key(key), x0=self.x0, z0=self.z0)

    def start(self, points: Points, key: jax.Array) -> State:
        """The first state at each grid point."""
        count = max(map(len, points.values()), default=1)
        return _as_words(jax.vmap(self.first, (0, None), axis_size=count)(points, key))

    def advance(
        self, points: Points, states: State, steps: driver.Steps, used: Count
    ) -> tuple[State, Tree]:
        """The states after `steps` more steps, and the records from the present step on.

        `used` counts the grid points that are not padding.
        """
        if self.grid_loop == "side_by_side":
            return self._side_by_side(points, states, steps)
        method = self.loop.method
        # Left unbatched, these keep the draws common to every grid point.
        common = _common(states) if self.until is None and not has_own_step(method) else {}

        def one(given: tuple[Points, State]) -> tuple[State, Tree]:
            loop = self.loop.replace(method=with_parameters(method, given[0]))
            state = given[1].replace(**common) if common else given[1]
            state, history = self._driven(loop, self.typed(state), steps, self.record)
            return _as_words(state), history

        return _mapped(one, (points, states), used, self.grid_loop == "vmap" or self.batched)

    def _driven(
        self, loop: Loop, state: State, steps: driver.Steps, record: Record | None
    ) -> tuple[State, Tree]:
        if self.until is None or record is None:
            return driver.trajectory(loop, state, steps, self.every, record, self.capacity or 0)
        capacity = -(-int(steps) // self.every) if self.capacity is None else self.capacity
        state, history = driver.until(loop, state, steps, self.every, record, capacity, self.until)
        return state, history[: steps // self.every + 1] if self.capacity is None else history

    def _side_by_side(
        self, points: Points, states: State, steps: driver.Steps
    ) -> tuple[State, Tree]:
        assert isinstance(self.loop.method, Method)
        loop = SideBySide(self.loop.method, self.loop.system, points)
        record = self.record and jax.vmap(self.record, (None, STATE_AXES))
        state, history = self._driven(
            loop, self.typed(states.replace(**_common(states))), steps, record
        )
        states = jax.vmap(_as_words, (STATE_AXES,))(state)
        return states, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), history)


class Shared(PyTree):
    """What the jobs of a batch have in common: their structure, and some or all of their leaves."""

    leaves: Leaves
    structure: jax.tree_util.PyTreeDef = static()
    # Structures that differ only in a user's `register_dataclass` are equal; their hashes are not.
    classes: int = static()
    batched: bool | None = static()

    @classmethod
    def of(cls, job: Job, shared: list[bool]) -> "Shared":
        """The leaves of the job that are flagged."""
        leaves, structure = jax.tree.flatten(job)
        kept = [leaf if alike else None for leaf, alike in zip(leaves, shared, strict=True)]
        return cls(kept, structure, hash(structure), job.batched)

    def job(self, own: Leaves) -> Job:
        """The job of one run, given its other leaves."""
        pairs = zip(self.leaves, own, strict=True)
        return jax.tree.unflatten(self.structure, (a if b is None else b for a, b in pairs))


def _common(states: State) -> dict[str, jax.Array]:
    """The fields that all the grid points of one seed share."""
    return {name: getattr(states, name)[0] for name in ("key", "count", "laps")}


@functools.partial(jax.jit, static_argnames="generator")
def _keys(words: jax.Array, seeds: jax.Array, generator: Any) -> jax.Array:
    key = _wrapped(words, generator)
    # Under `vmap`, the generator "unsafe_rbg" would give other keys.
    return jax.lax.map(lambda seed: jax.random.key_data(jax.random.fold_in(key, seed)), seeds)


def _generator(leaf: jax.Array) -> Hashable:
    return jax.random.key_impl(leaf) if is_key(leaf) else None


def _wrapped(words: jax.Array, generator: Any) -> jax.Array:
    return words if generator is None else jax.random.wrap_key_data(words, impl=generator)


def _as_words(state: State) -> State:
    """The state with its keys as plain words."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)


def _mapped(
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
def start(
    shared: Shared, points: Points, runs: tuple[Leaves, jax.Array], mesh: Mesh | None
) -> State:
    """The first states, of shape (runs, points, ...), from the runs' own leaves and keys."""

    def on_device(shared: Shared, points: Points, runs: tuple[Leaves, jax.Array]) -> State:
        batched = shared.batched if jax.tree.leaves(runs[0]) else True
        return _mapped(lambda run: shared.job(run[0]).start(points, run[1]), runs, None, batched)

    return _divided(on_device, mesh)(shared, points, runs)


@functools.partial(jax.jit, static_argnames="mesh")
def advance(
    shared: Shared,
    task: tuple[Points, jax.Array, jax.Array],
    runs: tuple[Leaves, State, jax.Array],
    mesh: Mesh | None,
) -> tuple[State, Tree]:
    """`Job.advance` for each run.

    `task` holds the grid points, how many of them count, and the steps. `runs` holds the runs' own
    leaves, their states, and flags on those that count, which come first on each device.
    """

    def on_device(shared: Shared, task: Tree, runs: Tree) -> tuple[State, Tree]:
        (points, used, steps), (own, states, live) = task, runs

        def one(run: tuple[Leaves, State]) -> tuple[State, Tree]:
            return shared.job(run[0]).advance(points, run[1], steps, used)

        return _mapped(one, (own, states), live.sum(dtype=jnp.int32), shared.batched)

    return _divided(on_device, mesh)(shared, task, runs)


@functools.partial(jax.jit, static_argnames=("seeds", "steps"))
def at_once(job: Job, points: Points, seeds: int, steps: int) -> tuple[State, Tree]:
    """All the steps of all the seeds as one computation, for a transformation to pass through."""
    keys = job.keys(jnp.arange(seeds, dtype=jnp.uint32))
    states = jax.vmap(job.start, (None, 0))(points, keys)
    return _mapped(lambda own: job.advance(points, own, steps, None), states, None, job.batched)


def _divided(function: Callable[..., Tree], mesh: Mesh | None) -> Callable[..., Tree]:
    """A function of three arguments, of which the last is divided over the mesh."""
    if mesh is None:
        return function
    whole, by_seed = jax.P(), jax.P(mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, whole, by_seed), out_specs=by_seed, check_vma=False
    )
