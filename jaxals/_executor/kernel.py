"""The compiled part of the executor: a block of runs by grid points, on one device or on a mesh."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxals._run import Loop, Record, driver, has_own_step, started
from jaxals._run.choice import GridLoop
from jaxals._run.side_by_side import STATE_AXES, Points, SideBySide
from jaxals._tools.loops import Count, mapped
from jaxals._tools.pytree import Number, PyTree, Tree, static
from jaxals.methods._method import Method
from jaxals.methods._parameters import with_parameters
from jaxals.methods._state import State

Leaves = dict[int, jax.Array]  # some of a job's leaves, by their places among all of them

SYSTEM = "system."  # how the name of a grid's axis starts, if it is a field of the family
_TINY = 32  # on the CPU, sketches with fewer entries than this gain from `vmap`


def family_fields(points: Points) -> Points:
    """The parameters among these that are fields of the family."""
    return {name: value for name, value in points.items() if name.startswith(SYSTEM)}


class Job(PyTree):
    """All that one run is made of, apart from its seed and its grid points.

    With a `capacity`, the number of steps is traced, and there is space for so many more records.
    Under a transformation the `platform` is None, since only the lowering knows it.
    """

    loop: Loop
    record: Record | None
    key: jax.Array
    x0: jax.Array | None
    z0: jax.Array | None
    until: Number | None
    every: int = static()
    platform: str | None = static()
    capacity: int | None = static(default=None)
    grid_loop: GridLoop = static(default="in_turn")

    @property
    def batched(self) -> bool | None:
        """Whether runs go under `vmap`. The CPU is quicker with one loop after another."""
        system = self.loop.system
        if system.A.shape[1] * system.p < _TINY:
            return True
        return None if self.platform is None else self.platform != "cpu"

    def with_leaves(self, own: Leaves) -> Self:
        """The job of another run in the batch."""
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, (own.get(k, leaf) for k, leaf in enumerate(leaves)))

    def loop_at(self, point: Points) -> Loop:
        """The loop at one grid point. A family whose fields change works out its tables anew."""
        fields = {k.removeprefix(SYSTEM): v for k, v in family_fields(point).items()}
        parameters = {k: v for k, v in point.items() if not k.startswith(SYSTEM)}
        loop = self.loop.replace(method=with_parameters(self.loop.method, parameters))
        return loop.on(loop.system.replace(**fields)) if fields else loop

    def first(self, point: Points, key: jax.Array) -> State:
        """The first state of one run."""
        loop = self.loop_at(point)
        return started(loop.method, loop.system, key, x0=self.x0, z0=self.z0)

    def start(self, points: Points, key: jax.Array) -> State:
        """The first state at each grid point."""
        count = max(map(len, points.values()), default=1)
        return jax.vmap(self.first, (0, None), axis_size=count)(points, key)

    def advance(
        self, points: Points, states: State, steps: driver.Steps, used: Count
    ) -> tuple[State, Tree]:
        """The states after `steps` more steps, and the records from the present step on.

        `used` counts the grid points that are not padding.
        """
        method = self.loop.method
        # With one copy of these fields for all the grid points, `vmap` draws each sketch once.
        names = ("key", "count", "laps") if self.until is None and not has_own_step(method) else ()
        common = {name: getattr(states, name)[0] for name in names}
        if self.grid_loop == "side_by_side":
            assert isinstance(method, Method)
            loop = SideBySide(method, self.loop.system, points)
            record = self.record and jax.vmap(self.record, (None, STATE_AXES))
            state, history = self._driven(loop, states.replace(**common), steps, record)
            states = jax.vmap(lambda each: each, (STATE_AXES,))(state)
            return states, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), history)

        def one(point: Points, state: State) -> tuple[State, Tree]:
            state = state.replace(**common) if common else state
            return self._driven(self.loop_at(point), state, steps, self.record)

        batched = self.grid_loop == "vmap" or self.batched
        return mapped(one, (points, states), batched, used)

    def _driven(
        self, loop: Loop, state: State, steps: driver.Steps, record: Record | None
    ) -> tuple[State, Tree]:
        if self.until is None or record is None:
            return driver.trajectory(loop, state, steps, self.every, record, self.capacity or 0)
        capacity = -(-int(steps) // self.every) if self.capacity is None else self.capacity
        state, history = driver.until(loop, state, steps, self.every, record, capacity, self.until)
        return state, history[: steps // self.every + 1] if self.capacity is None else history


@jax.jit
def keys_of(key: jax.Array, seeds: jax.typing.ArrayLike) -> jax.Array:
    """Each seed's key. Under `vmap`, the generator "unsafe_rbg" would give other keys."""
    return jax.lax.map(functools.partial(jax.random.fold_in, key), seeds)


@functools.partial(jax.jit, static_argnames="mesh")
def start(job: Job, points: Points, runs: tuple[Leaves, jax.Array], mesh: Mesh | None) -> State:
    """The first states, of shape (runs, points, ...), from the runs' own leaves and keys."""

    def on_device(job: Job, points: Points, runs: tuple[Leaves, jax.Array]) -> State:
        batched = job.batched if runs[0] else True
        return mapped(lambda own, key: job.with_leaves(own).start(points, key), runs, batched)

    return _divided(on_device, mesh)(job, points, runs)


@functools.partial(jax.jit, static_argnames="mesh")
def advance(job: Job, task: Tree, runs: Tree, mesh: Mesh | None) -> tuple[State, Tree]:
    """`Job.advance` for each run.

    `task` holds the grid points, how many of them count, and the steps. `runs` holds the runs' own
    leaves, their states, and flags on those that count, which come first on each device.
    """

    def on_device(job: Job, task: Tree, runs: Tree) -> tuple[State, Tree]:
        (points, used, steps), (own, states, live) = task, runs

        def one(own: Leaves, states: State) -> tuple[State, Tree]:
            return job.with_leaves(own).advance(points, states, steps, used)

        return mapped(one, (own, states), job.batched, live.sum(dtype=jnp.int32))

    return _divided(on_device, mesh)(job, task, runs)


@functools.partial(jax.jit, static_argnames=("seeds", "steps"))
def at_once(job: Job, points: Points, seeds: int, steps: int) -> tuple[State, Tree]:
    """All the steps of all the seeds as one computation, for a transformation to pass through."""
    keys = keys_of(job.key, jnp.arange(seeds, dtype=jnp.uint32))
    states = jax.vmap(job.start, (None, 0))(points, keys)
    return mapped(lambda own: job.advance(points, own, steps, None), (states,), job.batched)


def _divided(function: Callable[..., Tree], mesh: Mesh | None) -> Callable[..., Tree]:
    """A function of three arguments, of which the last is divided over the mesh."""
    if mesh is None:
        return function
    whole, by_seed = jax.P(), jax.P(mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, whole, by_seed), out_specs=by_seed, check_vma=False
    )
