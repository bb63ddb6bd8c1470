"""Carrying out the runs of a study, a batch at a time."""

import dataclasses
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals._backend.tracing import is_transforming
from jaxals._run import Loop, code_of, first_failure, loop_for, warn_of_runaways, warn_unless_finite
from jaxals._study import batches, kernel
from jaxals._study.batches import Plan
from jaxals._study.outcomes import Batch, Outcomes, Reached
from jaxals._study.runs import Experiment, Parts, Run
from jaxals._study.structures import Sorter, first_state, structure
from jaxals._sweep import devices, identity
from jaxals._sweep.checkpoint import Checkpoint
from jaxals._sweep.footprint import Footprint
from jaxals._sweep.kernel import Job
from jaxals._sweep.options import Options, check_record
from jaxals._sweep.tasks import Extent, in_whole_intervals, seats, sized
from jaxals._tools import blas, checks
from jaxals._tools.pytree import Tree, is_key, nbytes
from jaxals.methods._state import State

_MANY = 8  # so many structures at one grid point are a mistake worth a warning


class Kind(NamedTuple):
    """What the runs of one structure have in common.

    Attributes:
        job: Their job, without the loop and the other parts.
        state: The shapes of a state, with typed keys.
        draws: A digest of the first draws, if anything needs it.
        plans: The plans that have been compiled.
        code: The fingerprint of a user's code in them.
    """

    job: Job
    footprint: Footprint
    state: State
    draws: str
    plans: list[Plan]
    code: Hashable


@dataclasses.dataclass
class Executor:
    """Fills the outcomes. `marked` tells whether runs need digests, to be compared with others."""

    experiment: Experiment
    key: jax.Array
    options: Options
    outcomes: Outcomes
    checkpoint: Checkpoint | None
    marked: bool
    kinds: dict[Hashable, Kind] = dataclasses.field(default_factory=dict)
    kind_of: dict[int, Kind] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self._sorter, self._marks = Sorter(self.key), dict[int, str]()

    def perform(self, runs: list[Run], after_task: Callable[[], None]) -> None:
        """Takes these runs to their end, after checking all that a checkpoint knows."""
        groups, given = self._sorter.groups(runs), dict(runs)
        for known, group in groups.items():
            if known not in self.kinds:
                self.kinds[known] = self._kind(group[0])
            for number, _ in group:
                self.kind_of[number] = self.kinds[known]
                self._marks[number] = self._mark(number, given[number]) if self.marked else ""
        self._warn_of_structures(runs)
        for group in groups.values():
            by_progress: dict[int | None, list[Run]] = {}
            for run in group:
                by_progress.setdefault(self.outcomes.done(run.number), []).append(run)
            by_progress.pop(self.experiment.steps, None)
            for alike in by_progress.values():
                self._perform_alike(alike, after_task)

    def _tables(self, parts: Parts, code: Hashable) -> Loop:
        (method, system, record, *_), experiment = parts, self.experiment
        every, shortcuts = None if record is None else experiment.every, self.options.shortcuts
        found = loop_for(method, system, experiment.steps, every, shortcuts=shortcuts, code=code)
        return found.replace(method=None, system=None)

    def _kind(self, run: Run) -> Kind:
        bare = Job(
            *(None, None, jax.random.key_data(self.key), None, None),  # type: ignore[arg-type]
            every=self.experiment.every if run.parts.record is not None else 1,
            key_type=jax.random.key_impl(self.key) if is_key(self.key) else None,
            until=self.options.until,
            platform=devices.platform(self.options.mesh, run.parts),
        )
        try:
            code = code_of(*run.parts[:3])
            job = _job(bare, self._tables(run.parts, code), run.parts).with_state_keys()
            footprint = Footprint.of(job, {})
            if is_transforming():
                raise TypeError("study cannot run under jit, vmap or grad; use sweep or run there")
            if job.until is not None:
                check_record(footprint.record)
            for other in list(self.kinds.values())[:1]:
                _check_alike(other.footprint.record, footprint.record)
        except Exception as error:
            error.add_note(f"This is the run at {self.experiment.where(run.number)}.")
            raise
        state = first_state.eval_shape(run.parts._replace(record=None), self.key)
        draws = identity.of_draws(job) if self.marked else ""
        return Kind(bare.replace(state_keys=job.state_keys), footprint, state, draws, [], code)

    def _mark(self, number: int, parts: Parts) -> str:
        kind = self.kind_of[number]
        job = _job(kind.job, Loop(parts.method, parts.system), parts)
        mark = identity.digest(identity.of_run(job, kind.state), kind.draws)
        if self.checkpoint is not None and number in self.outcomes.places:
            batch, row = self.outcomes.places[number]
            if batch.marks[row] != mark:
                changed = f"what setup returns at {self.experiment.where(number)}"
                self.checkpoint.refuse(self.checkpoint.header, [changed])
        return mark

    def _warn_of_structures(self, runs: list[Run]) -> None:
        found: dict[int, set[int]] = {}
        for number, _ in runs:
            found.setdefault(number // self.experiment.seeds, set()).add(id(self.kind_of[number]))
        if (most := max(map(len, found.values()), default=0)) >= _MANY:
            checks.warn(
                f"the seeds of one grid point have {most} structures, and each is compiled. If "
                "setup makes a new function each time, such as a schedule, define it outside and "
                "bind its numbers with jax.tree_util.Partial"
            )

    def _perform_alike(self, runs: list[Run], after_task: Callable[[], None]) -> None:
        kind = self.kind_of[runs[0].number]
        steps, every = self.experiment.steps, kind.job.every
        first = self._tables(runs[0].parts, kind.code)
        # Tables are made only when a batch needs them. Here a system's identity stands for its own.
        sets, shared = batches.sharing(
            [
                _job(kind.job, jax.tree.map(lambda _, p=parts: id(p.system), first), parts)
                for _, parts in runs
            ]
        )
        job = _job(kind.job, first, runs[0].parts)
        mesh = devices.line(self.options.mesh, job, len(runs))
        own = nbytes(
            [a for a, alike in zip(jax.tree.leaves(job), shared, strict=True) if not alike]
        )
        cost = kind.footprint.cost(job)
        cost = cost._replace(held=cost.held + 2 * own)
        whole, count = Extent(1, max(map(len, sets)), steps), 1 if mesh is None else mesh.size
        part, capacity = sized(whole, job.every, count, cost, self.options.budget / 2, job.batched)
        if job.record is not None:
            part, capacity = batches.timed(part, capacity, steps, every)
        part = part if job.until is None else in_whole_intervals(part, every)

        plan = Plan(part, capacity, shared)
        plan = next((p for p in kind.plans if p.serves(plan) and p.part.seeds % count == 0), plan)
        kind.plans.extend([] if plan in kind.plans else [plan])
        with blas.one_thread(job.loop.system.factors_at_each_step), devices.using(mesh):
            for places in sets:
                for start in range(0, len(places), plan.part.seeds):
                    members = [runs[place] for place in places[start : start + plan.part.seeds]]
                    self._perform_batch(members, first, plan, mesh, after_task)

    def _perform_batch(
        self, runs: list[Run], like: Loop, plan: Plan, mesh: Any, after_task: Callable[[], None]
    ) -> None:
        kind, numbers = self.kind_of[runs[0].number], [run.number for run in runs]
        marks, done = [self._marks[number] for number in numbers], self.outcomes.done(numbers[0])
        devices.check_agreement(mesh, identity.digest(str((numbers, marks, plan, done))))
        systems = {id(parts.system): parts for _, parts in runs}
        tables = {
            k: self._tables(p, kind.code) if jax.tree.leaves(like) else like
            for k, p in systems.items()
        }
        bare = kind.job.replace(capacity=plan.capacity.records)
        jobs = [_job(bare, tables[id(parts.system)], parts) for _, parts in runs]

        # Padded with repeats to one size, all batches share a compiled program.
        count = 1 if mesh is None else mesh.size
        rows, live = seats(len(runs), plan.capacity.seeds, count)
        common, own = batches.stacked([jobs[row] for row in rows], plan.shared)
        common, own = devices.place(common, mesh, by_seed=False), _divided(own, mesh)
        if done is None:
            seeds = (np.array(numbers)[rows] % self.experiment.seeds).astype(np.uint32)
            states = kernel.start(common, own, _divided(bare.keys(seeds), mesh), mesh)
            values, seconds = self._blank(kind, len(runs))
        else:
            saved = jax.tree.map(batches.stack, *map(self.outcomes.rows, numbers))
            values, seconds, shape = saved[0], saved[1], jax.tree.structure(kind.footprint.state)
            states = _divided(jax.tree.unflatten(shape, [a[rows] for a in saved[2]]), mesh)

        batch, flags = Batch(numbers, marks, values, seconds, Reached(0, [])), _divided(live, mesh)
        # Compiled apart, so that the clock leaves it out.
        program = kernel.advance.lower(common, np.int32(0), (own, states, flags), mesh).compile()
        for steps in batches.stretches(done, self.experiment.steps, plan.part, bare.every):
            given = jax.block_until_ready((own, states, flags))
            began = time.perf_counter()
            states, history = jax.block_until_ready(program(common, np.int32(len(steps)), given))
            elapsed, looks = time.perf_counter() - began, -(-len(steps) // bare.every) + 1
            wanted = self.checkpoint is not None or steps.stop == self.experiment.steps
            kept = states if wanted else None
            found, history = devices.fetch_used(kept, jax.tree.leaves(history), live, 1, looks)
            taken = _steps_taken(history, len(runs), len(steps), bare)
            # The runs on a device take turns, and the busiest device sets the time.
            turns = np.where(live | bool(common.batched), taken[rows, -1], 0)
            busiest = turns.reshape(count, -1).sum(axis=1).max()
            _enter(batch, steps, bare.every, found, history, elapsed * taken / max(busiest, 1))
            self.outcomes.enter(batch)
            after_task()
        if (failed := first_failure(found, 1)) is not None:
            warn_unless_finite(failed)
        if isinstance(found, State):
            ends = zip(runs, found.x, strict=False)
            warn_of_runaways((run.parts.system, run.parts.x0, x) for run, x in ends)

    def _blank(self, kind: Kind, count: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Room for the records and the seconds of some runs."""
        shapes = jax.tree.leaves(kind.footprint.record)
        shapes = [jax.eval_shape(jax.random.key_data, a) if is_key(a) else a for a in shapes]
        records = self.experiment.steps // kind.job.every + 1 if shapes else 0
        values = [np.zeros((count, records, *a.shape), a.dtype) for a in shapes]
        return values, np.zeros((count, records + 1))


def _job(bare: Job, tables: Loop, parts: Parts) -> Job:
    loop = tables.replace(method=parts.method, system=parts.system)
    return bare.replace(loop=loop, record=parts.record, x0=parts.x0, z0=parts.z0)


def _divided(tree: Tree, mesh: Any) -> Tree:
    return jax.device_put(tree) if mesh is None else devices.place(tree, mesh, by_seed=True)


def _check_alike(first: Tree, other: Tree) -> None:
    if structure(first) != structure(other):
        shown = [jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", r) for r in (other, first)]
        raise ValueError(
            "every run's record must return the same shapes and types, but this one gives "
            f"{shown[0]} and the first gave {shown[1]}"
        )


def _steps_taken(history: list[np.ndarray], count: int, steps: int, job: Job) -> np.ndarray:
    """The steps that each run had taken in a task at each of its records, and last at its end."""
    looks = history[0].shape[1] if history else 0
    planned = np.minimum(np.arange(looks + 1) * job.every, steps) if looks else np.array([steps])
    if job.until is None:
        return np.broadcast_to(planned, (count, len(planned)))
    return np.minimum(planned, planned[(~(history[0] <= job.until)).sum(axis=1)][:, None])


def _enter(
    batch: Batch, steps: range, every: int, states: State, history: Tree, seconds: np.ndarray
) -> None:
    """Writes what a task found."""
    # The task's first record is new only at step 0, and its last only if one is due there.
    skip = int(steps.start > 0)
    first, stop = steps.start // every + skip, steps.stop // every + 1
    seconds = batch.seconds[:, -1:] + seconds
    for kept, part in zip(
        [*batch.values, batch.seconds[:, :-1]], [*history, seconds[:, :-1]], strict=True
    ):
        kept[:, first:stop] = part[:, skip : skip + stop - first]
    batch.seconds[:, -1] = seconds[:, -1]
    batch.reached = Reached(steps.stop, jax.tree.leaves(states))
