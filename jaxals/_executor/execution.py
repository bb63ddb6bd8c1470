"""Taking a batch of runs to its end, one task after another."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxals._executor import devices, kernel, tasks
from jaxals._executor.footprint import Footprint
from jaxals._executor.kernel import Job, Leaves, Points
from jaxals._executor.partial_results import PartialResults
from jaxals._executor.tasks import Capacity, Extent, Task
from jaxals._run import warn_of_runaways, warn_unless_finite
from jaxals._tools import blas
from jaxals._tools.pytree import Tree, is_key, nbytes
from jaxals.methods._state import State


class Batch(NamedTuple):
    """Runs of one structure, each of which is taken at every grid point with the same draws.

    Attributes:
        jobs: One for each run, or a lone one if the runs differ only in their seeds.
        seeds: The seed of each run.
        points: The parameters that vary along the grid. With none, there is one point.
    """

    jobs: Sequence[Job]
    seeds: Sequence[int]
    points: Points


class Plan(NamedTuple):
    """The most of each extent in a task, its capacity, the leaves that runs share, and the mesh."""

    part: Extent
    capacity: Capacity
    shared: list[bool]
    mesh: Mesh | None

    @classmethod
    def of(
        cls,
        job: Job,
        footprint: Footprint,
        whole: Extent,
        mesh: Mesh | None,
        memory: float,
        shared: list[bool] | None = None,
        timed: bool = False,
    ) -> "Plan":
        """The plan for runs like this job. By default they share all its leaves."""
        leaves, cost = jax.tree.leaves(job), footprint.cost(job)
        shared = shared or [True] * len(leaves)
        own = nbytes([leaf for leaf, alike in zip(leaves, shared, strict=True) if not alike])
        cost, count = cost._replace(held=cost.held + 2 * own), devices.count(mesh)
        part, capacity = tasks.sized(whole, job.every, count, cost, memory, job.batched)
        if timed and job.record is not None:
            part, capacity = tasks.timed(part, capacity, whole.steps, job.every)
        if job.until is not None:
            part = tasks.in_whole_intervals(part, job.every)
        return cls(part, capacity, shared, mesh)

    def serves(self, other: "Plan") -> bool:
        """Whether this plan can stand in for another, and spare its compiling."""
        pairs = zip(self.shared, other.shared, strict=True)
        return self.mesh == other.mesh and all(theirs or not ours for ours, theirs in pairs)


def execute(
    batch: Batch,
    plan: Plan,
    results: PartialResults,
    after_task: Callable[[], None] = lambda: None,
    resumable: bool = False,
) -> None:
    """Fills the results. Unless they must be `resumable`, unfinished states stay on the devices."""
    job, mesh, whole = batch.jobs[0], plan.mesh, results.whole
    with blas.one_thread(job.loop.system.factors_at_each_step), devices.using(mesh):
        shared = kernel.Shared.of(job.replace(capacity=plan.capacity.records), plan.shared)
        shared = devices.place(shared, mesh, by_seed=False)
        advance: Callable[..., tuple[State, Tree]] | None = None
        while task := tasks.following(results.last, whole, plan.part, job.every):
            counts = np.int32(len(task.points)), np.int32(len(task.steps))
            if advance is None or task.steps.start == 0:
                live, points, own, states = _loaded(batch, plan, shared, task, results.pending)
                flags = devices.place(live, mesh, by_seed=True)
                advance = functools.partial(kernel.advance, mesh=mesh)
                if results.seconds is not None:  # the clock must leave out all that came before
                    given = jax.block_until_ready((own, states, flags))
                    advance = kernel.advance.lower(shared, (points, *counts), given, mesh).compile()
            began = time.perf_counter()
            done = advance(shared, (points, *counts), (own, states, flags))
            (states, history), elapsed = jax.block_until_ready(done), time.perf_counter() - began
            kept = states if resumable or task.steps.stop == whole.steps else None
            records = -(-len(task.steps) // job.every) + 1
            kept, history = devices.fetch_used(kept, history, live, len(task.points), records)
            seconds = None
            if results.seconds is not None:
                seconds = elapsed * _shares_of_time(job, task, history, live, mesh)
            results.enter(task, kept, jax.tree.leaves(history), seconds)
            after_task()


def warn_of_failures(batch: Batch, results: PartialResults) -> None:
    """Reports the first run of a finished batch that went wrong."""
    if results.failed is not None:
        warn_unless_finite(results.failed)
    elif batch.jobs[0].loop.system.linearises_at_x and isinstance(results.final, State):
        jobs = [*batch.jobs] * (len(batch.seeds) // len(batch.jobs))
        ends = (pair for at_point in results.final.x for pair in zip(jobs, at_point, strict=True))
        warn_of_runaways((job.loop.system, job.x0, x) for job, x in ends)


def stack(*leaves: jax.typing.ArrayLike) -> jax.Array | np.ndarray:
    """Arrays or numbers along a new first axis. NumPy compiles nothing for their number."""
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack([np.asarray(a) for a in leaves])


def _loaded(
    batch: Batch, plan: Plan, shared: kernel.Shared, task: Task, pending: State | None
) -> tuple[np.ndarray, Points, Leaves, State]:
    """Flags on the runs that count; and on the devices, the points, the runs' leaves and states.

    They are padded with repeats to the plan's capacity, so that all tasks share a compiled program.
    """
    mesh, count = plan.mesh, devices.count(plan.mesh)
    # A task that a checkpoint hands over may have been cut for more capacity.
    width = max(plan.capacity.points, len(task.points))
    height = max(plan.capacity.seeds, len(task.seeds))
    columns = np.minimum(np.arange(width), len(task.points) - 1)
    rows, live = tasks.seats(len(task.seeds), height + -height % count, count)
    runs, leaves = task.seeds.start + rows, [jax.tree.leaves(job) for job in batch.jobs]

    points = {name: values[task.points.start + columns] for name, values in batch.points.items()}
    points = devices.place(points, mesh, by_seed=False)
    own = [
        None if alike else stack(*(leaves[run][k] for run in runs))
        for k, alike in enumerate(plan.shared)
    ]
    own = devices.place(own, mesh, by_seed=True)
    if pending is None:
        keys = batch.jobs[0].keys(np.array([batch.seeds[run] for run in runs], np.uint32))
        keys = devices.place(keys, mesh, by_seed=True)
        return live, points, own, kernel.start(shared, points, (own, keys), mesh)
    states = jax.tree.map(lambda leaf: leaf[np.ix_(rows, columns)], pending)
    return live, points, own, devices.place(states, mesh, by_seed=True)


def _shares_of_time(
    job: Job, task: Task, history: Tree, live: np.ndarray, mesh: Mesh | None
) -> np.ndarray:
    """The share of a task's time that each run had taken at each record, and last at the end."""
    steps, leaves = len(task.steps), jax.tree.leaves(history)
    due = np.append(np.arange(leaves[0].shape[2] if leaves else 0) * job.every, steps)
    due = np.minimum(due, steps)
    taken = np.broadcast_to(due, (len(task.seeds), len(due)))
    if job.until is not None:
        taken = np.minimum(due, due[(~(leaves[0][:, 0] <= job.until)).sum(axis=1)][:, None])
    # The runs on a device take turns, and the busiest device sets the time. Under `vmap` its
    # padding takes steps too.
    turns = np.full(len(live), taken[:, -1].mean() if job.batched else 0.0)
    turns[live] = taken[:, -1]
    return taken / max(turns.reshape(devices.count(mesh), -1).sum(axis=1).max(), 1)
