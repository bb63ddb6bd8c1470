"""Taking a batch of runs to its end, one task after another."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxals._executor import devices, kernel, tasks
from jaxals._executor.footprint import Footprint
from jaxals._executor.kernel import Job, Leaves, Points
from jaxals._executor.partial_results import PartialResults
from jaxals._executor.tasks import Capacity, Extent, Task
from jaxals._run import driver, warn_if_failed
from jaxals._tools import blas
from jaxals._tools.pytree import Tree, nbytes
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
    """How a batch is cut. `varying` has the places of the leaves that differ between its jobs."""

    part: Extent
    capacity: Capacity
    mesh: Mesh | None
    footprint: Footprint
    varying: frozenset[int]

    @classmethod
    def of(
        cls,
        job: Job,
        footprint: Footprint,
        whole: Extent,
        mesh: Mesh | None,
        memory: float,
        varying: frozenset[int] = frozenset(),
    ) -> Self:
        """The plan for runs like this job."""
        own = nbytes([leaf for k, leaf in enumerate(jax.tree.leaves(job)) if k in varying])
        cost = footprint.cost._replace(held=footprint.cost.held + 2 * own)
        count = devices.count(mesh)
        part, capacity = tasks.sized(whole, job.every, count, cost, memory, job.batched)
        if job.until is not None:  # a task must start on a record, to tell which runs have stopped
            driver.check_countable("every", job.every)
            part = part._replace(steps=max(part.steps, job.every))
        return cls(part, capacity, mesh, footprint, varying)


def execute(
    batch: Batch,
    plan: Plan,
    results: PartialResults,
    after_task: Callable[[], None] = lambda: None,
    resumable: bool = False,
) -> None:
    """Fills the results. Unless they must be `resumable`, unfinished states stay on the devices."""
    first, mesh, whole = batch.jobs[0], plan.mesh, results.whole
    system = first.loop.system
    advance: Callable[..., tuple[State, Tree]] | None = None
    tabulates = system.p > 1 and bool(kernel.family_fields(batch.points))
    with blas.one_thread(system.factors_at_each_step or tabulates), devices.using(mesh):
        job = devices.place(first.replace(capacity=plan.capacity.records), mesh, by_seed=False)
        while task := tasks.following(results.last, whole, plan.part, job.every):
            counts = np.int32(len(task.points)), np.int32(len(task.steps))
            if advance is None or task.steps.start == 0:
                live, points, own, states = _loaded(batch, plan, job, task, results.pending)
                flags = devices.place(live, mesh, by_seed=True)
                advance = functools.partial(kernel.advance, mesh=mesh)
                if results.seconds is not None:  # compile and copy before the clock starts
                    given = jax.block_until_ready((own, states, flags))
                    advance = kernel.advance.lower(job, (points, *counts), given, mesh).compile()
            began = time.perf_counter()
            done = advance(job, (points, *counts), (own, states, flags))
            (states, history), elapsed = jax.block_until_ready(done), time.perf_counter() - began

            wanted = states if resumable or task.steps.stop == whole.steps else None
            kept, history = devices.fetch((wanted, jax.tree.leaves(history)))
            history = [leaf[:, :, : -(-len(task.steps) // job.every) + 1] for leaf in history]
            used = live, slice(len(task.points))
            kept, history = jax.tree.map(lambda leaf, used=used: leaf[used], (kept, history))
            seconds = None
            if results.seconds is not None:
                seconds = elapsed * _shares_of_time(first, task, history, live, mesh)
            results.enter(task, kept, history, seconds)
            after_task()


def warn_of_failures(batch: Batch, results: PartialResults) -> None:
    """Reports the first run of a finished batch that went wrong."""
    system, final = batch.jobs[0].loop.system, results.final
    if results.failed is not None:
        warn_if_failed(system, None, results.failed)
    elif system.linearises_at_x and not system.is_linear and isinstance(final, State):
        # A nonlinear run may have gone astray, and yet be finite.
        for place, run in np.ndindex(results.whole[:2]):
            job = batch.jobs[run % len(batch.jobs)]
            point = {k: v[place] for k, v in kernel.family_fields(batch.points).items()}
            last = final.replace(x=final.x[place, run], rho=final.rho[place, run])
            if warn_if_failed(job.loop_at(point).system, job.x0, last):
                break


def _loaded(
    batch: Batch, plan: Plan, job: Job, task: Task, pending: State | None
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
    runs, leaves = task.seeds.start + rows, [jax.tree.leaves(each) for each in batch.jobs]

    points = {name: values[task.points.start + columns] for name, values in batch.points.items()}
    points = devices.place(points, mesh, by_seed=False)
    own = {k: devices.stack(*(leaves[run][k] for run in runs)) for k in plan.varying}
    own = devices.place(own, mesh, by_seed=True)
    if pending is None:
        keys = kernel.keys_of(job.key, np.array([batch.seeds[run] for run in runs], np.uint32))
        keys = devices.place(keys, mesh, by_seed=True)
        return live, points, own, kernel.start(job, points, (own, keys), mesh)
    states = jax.tree.map(lambda leaf: leaf[np.ix_(rows, columns)], pending)
    states = jax.tree.map(devices.typed, states, plan.footprint.state)
    return live, points, own, devices.place(states, mesh, by_seed=True)


def _shares_of_time(
    job: Job, task: Task, history: list[np.ndarray], live: np.ndarray, mesh: Mesh | None
) -> np.ndarray:
    """The share of a task's time that each run had taken at each record, and last at the end."""
    steps, records = len(task.steps), history[0].shape[2] if history else 0
    due = np.minimum(np.append(np.arange(records) * job.every, steps), steps)
    taken = np.broadcast_to(due, (len(task.seeds), len(due)))
    if job.until is not None:
        taken = np.minimum(due, due[(~(history[0][:, 0] <= job.until)).sum(axis=1)][:, None])
    # The runs on a device take turns, and the busiest device sets the time. Under `vmap` its
    # padding takes steps too.
    turns = np.full(len(live), taken[:, -1].mean() if job.batched else 0.0)
    turns[live] = taken[:, -1]
    return taken / max(turns.reshape(devices.count(mesh), -1).sum(axis=1).max(), 1)
