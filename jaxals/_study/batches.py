"""Cutting a study's runs into batches for the executor."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax

from jaxals._checkpoints import identity
from jaxals._checkpoints.file import Checkpoint
from jaxals._executor import devices, tasks
from jaxals._executor.execution import Batch, Plan, execute, warn_of_failures
from jaxals._executor.footprint import Footprint, in_words
from jaxals._executor.kernel import Job
from jaxals._executor.partial_results import PartialResults
from jaxals._executor.tasks import Extent
from jaxals._run import code_of, loop_for
from jaxals._study.outcomes import Outcome, Outcomes
from jaxals._study.runs import Experiment, Parts, identity_of, structure
from jaxals._study.waiting import Run
from jaxals._tools import checks
from jaxals._tools.pytree import nbytes

_MANY = 8  # so many structures at one grid point are a mistake worth a warning
_LARGE = 2**18  # the bytes from which an array is worth a batch of its own, to spare copying it


class Kind(NamedTuple):
    """The shapes, the digest of the first draws and the compiled plans of one structure of run."""

    footprint: Footprint
    draws: str
    plans: list[Plan]


@dataclasses.dataclass
class Batcher:
    """Fills the outcomes, and calls `after_task` whenever they have grown."""

    experiment: Experiment
    outcomes: Outcomes
    checkpoint: Checkpoint | None
    after_task: Callable[[], None]
    kinds: dict[Hashable, Kind] = dataclasses.field(default_factory=dict)
    kind_of: dict[int, Kind] = dataclasses.field(default_factory=dict)

    def perform(self, groups: dict[Hashable, list[Run]]) -> None:
        """Takes runs, given by structure, to their end. A checkpoint's are all checked first."""
        options = self.experiment.options
        alike, at_point = collections.defaultdict(list), collections.defaultdict(set)
        for known, runs in groups.items():
            if known not in self.kinds:
                with self.experiment.naming(runs[0].number):
                    self.kinds[known] = self._kind(runs[0])
            kind = self.kinds[known]
            for run in runs:
                run = run._replace(mark=run.mark and identity.digest(run.mark, kind.draws))
                self.kind_of[run.number], done = kind, self.outcomes.done(run.number)
                at_point[run.number // options.seeds].add(id(kind))
                if self.checkpoint is not None and self.outcomes.differs(run.number, run.mark):
                    changed = f"what setup returns at {self.experiment.where(run.number)}"
                    self.checkpoint.refuse(self.checkpoint.header, [changed])
                if done != options.steps:
                    alike[id(kind), done].append(run)
        if (most := max(map(len, at_point.values()), default=0)) >= _MANY:
            checks.warn(
                f"the seeds of one grid point have {most} structures, and each is compiled. If "
                "setup makes a new function each time, such as a schedule, define it outside and "
                "bind its numbers with jax.tree_util.Partial"
            )
        for runs in alike.values():
            for some in self._with_jobs(runs):
                self._perform_alike(some)

    def _job(self, parts: Parts) -> Job:
        (method, system, record, x0, z0), options = parts, self.experiment.options
        apart, shortcuts = None if record is None else options.every, self.experiment.shortcuts
        code = code_of(method, system, record, x0=x0, z0=z0)
        loop = loop_for(method, system, options.steps, apart, shortcuts=shortcuts, code=code)
        return options.job(loop, record, x0, z0)

    def _kind(self, run: Run) -> Kind:
        footprint = Footprint.of(job := self._job(run.parts), {})
        first = next((kind.footprint for kind in self.kinds.values()), footprint)
        if structure(first.record) != structure(footprint.record):
            raise ValueError(
                "every run's record must return the same shapes and types, but this one gives "
                f"{in_words(footprint.record)} and the first gave {in_words(first.record)}"
            )
        return Kind(footprint, run.mark and identity.of_draws(job), [])

    def _with_jobs(self, runs: list[Run]) -> Iterator[list[tuple[Run, Job]]]:
        """Runs of one structure with their jobs: as many at a time as their loops' tables allow."""
        first = self._job(runs[0].parts)
        size = nbytes(first.loop.replace(method=None, system=None))
        some: list[tuple[Run, Job]] = []
        loops = {id(runs[0].parts.system): first.loop}
        for run in runs:
            method, system, record, x0, z0 = run.parts
            if id(system) not in loops:
                if len(loops) * size > self.experiment.options.memory / 4:
                    yield some
                    some, loops = [], {}
                loops[id(system)] = first.loop.on(system)
            loop = loops[id(system)].replace(method=method)
            some.append((run, first.replace(loop=loop, record=record, x0=x0, z0=z0)))
        yield some

    def _perform_alike(self, runs: list[tuple[Run, Job]]) -> None:
        """Runs of one structure that have taken the same number of steps."""
        (run, job), options = runs[0], self.experiment.options
        footprint, _, plans = self.kind_of[run.number]
        sets, varying = _sharing([job for _, job in runs])
        mesh = devices.as_one_axis(options.mesh, job, options.key, len(runs))
        plan = next((plan for plan in plans if plan.mesh == mesh and varying <= plan.varying), None)
        if plan is None:
            whole = Extent(1, max(map(len, sets)), options.steps)
            plan = Plan.of(job, footprint, whole, mesh, options.memory / 2, varying)
            if job.record is not None:
                part, capacity = tasks.timed(plan.part, plan.capacity, whole.steps, job.every)
                plan = plan._replace(part=part, capacity=capacity)
            plans.append(plan)
        for places in sets:
            for start in range(0, len(places), plan.part.seeds):
                self._perform_batch([runs[k] for k in places[start:][: plan.part.seeds]], plan)

    def _perform_batch(self, runs: list[tuple[Run, Job]], plan: Plan) -> None:
        numbers, marks = [run.number for run, _ in runs], [run.mark for run, _ in runs]
        jobs, options = [job for _, job in runs], self.experiment.options
        done, every = self.outcomes.done(numbers[0]), jobs[0].every
        devices.check_agreement(plan.mesh, identity.digest(str((numbers, marks, plan[:2], done))))
        if done is None:
            whole = Extent(1, len(runs), options.steps)
            results = PartialResults.empty(whole, every, plan.footprint, timed=True)
        else:
            rows = jax.tree.map(devices.stack, *self.outcomes.rows(numbers))
            results = self.outcomes.resumed(rows, done, plan.footprint.state, every)
        self.outcomes.enter(Outcome(numbers, marks, results))
        batch = Batch(jobs, [number % options.seeds for number in numbers], {})
        execute(batch, plan, results, self.after_task, self.checkpoint is not None)
        warn_of_failures(batch, results)


def _sharing(jobs: list[Job]) -> tuple[list[list[int]], frozenset[int]]:
    """Sets of jobs that hold the same large array, and the leaves that vary within a set."""
    leaves = jax.tree.leaves(jobs[0])
    rows = [[*map(identity_of, jax.tree.leaves(job))] for job in jobs]
    large = [k for k, leaf in enumerate(leaves) if nbytes(leaf) >= _LARGE]
    repeated = [k for k in large if 1 < len({row[k] for row in rows}) < len(rows)]
    # Each set has its own batches. Splitting on a second array too would leave them tiny.
    split = max(repeated, key=lambda k: nbytes(leaves[k]), default=None)
    sets, varying = collections.defaultdict[object, list[int]](list), set[int]()
    for place, row in enumerate(rows):
        (members := sets[None if split is None else row[split]]).append(place)
        varying.update(k for k, mark in enumerate(row) if mark != rows[members[0]][k])
    return list(sets.values()), frozenset(varying)
