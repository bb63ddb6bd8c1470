"""Cutting a study's runs into batches for the executor."""

import collections
import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax

from jaxals._checkpoints import identity
from jaxals._checkpoints.file import Checkpoint
from jaxals._executor import devices
from jaxals._executor.execution import Batch, Plan, execute, stack, warn_of_failures
from jaxals._executor.footprint import Footprint
from jaxals._executor.kernel import Job
from jaxals._executor.options import Options
from jaxals._executor.partial_results import PartialResults
from jaxals._executor.tasks import Extent
from jaxals._run import Loop, code_of, loop_for
from jaxals._study.outcomes import Outcome, Outcomes
from jaxals._study.runs import Experiment, Parts
from jaxals._study.trees import sharing, structure
from jaxals._study.waiting import Run, Waiting
from jaxals._tools import checks
from jaxals._tools.pytree import Tree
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
class Batcher:
    """Fills the outcomes, and calls `after_task` whenever they have grown."""

    experiment: Experiment
    options: Options
    outcomes: Outcomes
    checkpoint: Checkpoint | None
    after_task: Callable[[], None]
    kinds: dict[Hashable, Kind] = dataclasses.field(default_factory=dict)
    kind_of: dict[int, Kind] = dataclasses.field(default_factory=dict)

    def perform(self, waiting: Waiting) -> None:
        """Takes these runs to their end, after checking all that a checkpoint knows."""
        alike, at_point = collections.defaultdict(list), collections.defaultdict(set)
        for known, group in waiting.take().items():
            if known not in self.kinds:
                with self.experiment.naming(group[0].number):
                    self.kinds[known] = self._kind(group[0])
            kind = self.kinds[known]
            for run in group:
                self.kind_of[run.number] = kind
                at_point[run.number // self.experiment.seeds].add(id(kind))
                if (done := self.outcomes.done(run.number)) is not None:
                    self._check_unchanged(run)
                if done != self.experiment.steps:
                    alike[id(kind), done].append(run)
        if (most := max(map(len, at_point.values()), default=0)) >= _MANY:
            checks.warn(
                f"the seeds of one grid point have {most} structures, and each is compiled. If "
                "setup makes a new function each time, such as a schedule, define it outside and "
                "bind its numbers with jax.tree_util.Partial"
            )
        for runs in alike.values():
            self._perform_alike(runs)

    def _loop(self, parts: Parts, code: Hashable) -> Loop:
        steps, every = (
            self.experiment.steps,
            None if parts.record is None else self.experiment.every,
        )
        return loop_for(*parts[:2], steps, every, shortcuts=self.options.shortcuts, code=code)

    def _kind(self, run: Run) -> Kind:
        parts, key, options = run.parts, self.experiment.key, self.options
        loop = self._loop(parts, code := code_of(*parts[:3]))
        job = Job.of(loop, parts.record, key, self.experiment.every, *parts[3:], options)
        footprint = Footprint.of(job, {})
        for other in list(self.kinds.values())[:1]:
            _check_alike(other.footprint.record, footprint.record)
        draws = run.mark and identity.of_draws(job)
        bare = job.replace(loop=None, record=None, x0=None, z0=None)
        return Kind(bare, footprint, parts.state_shapes(key), draws, [], code)

    def _mark(self, run: Run) -> str:
        return run.mark and identity.digest(run.mark, self.kind_of[run.number].draws)

    def _check_unchanged(self, run: Run) -> None:
        outcome, row = self.outcomes.places[run.number]
        if self.checkpoint is not None and outcome.marks[row] != self._mark(run):
            changed = f"what setup returns at {self.experiment.where(run.number)}"
            self.checkpoint.refuse(self.checkpoint.header, [changed])

    def _perform_alike(self, runs: list[Run]) -> None:
        """Runs of one structure that have taken the same number of steps."""
        kind = self.kind_of[runs[0].number]
        first = self._loop(runs[0].parts, kind.code)
        # A loop's own tables may be large, so they are made only when a batch needs them. Until
        # then the identity of a system stands for them.
        tables = first.replace(method=None, system=None)
        stand_ins = (jax.tree.map(lambda _, run=run: id(run.parts.system), tables) for run in runs)
        sets, shared = sharing([_job(kind, *pair) for pair in zip(stand_ins, runs, strict=True)])
        job, budget = _job(kind, first, runs[0]), self.options.budget / 2
        whole = Extent(1, max(map(len, sets)), self.experiment.steps)
        mesh = devices.line(self.options.mesh, job, len(runs))
        plan = Plan.of(job, kind.footprint, whole, mesh, budget, shared, timed=True)
        plan = next((earlier for earlier in kind.plans if earlier.serves(plan)), plan)
        kind.plans.extend([] if plan in kind.plans else [plan])
        for places in sets:
            for start in range(0, len(places), plan.part.seeds):
                members = [runs[place] for place in places[start : start + plan.part.seeds]]
                loops = {id(runs[0].parts.system): first}
                for _, parts, _ in members if jax.tree.leaves(tables) else ():
                    if id(parts.system) not in loops:
                        loops[id(parts.system)] = self._loop(parts, kind.code)
                jobs = [_job(kind, loops.get(id(run.parts.system), first), run) for run in members]
                self._perform_batch(kind, members, jobs, plan)

    def _perform_batch(self, kind: Kind, runs: list[Run], jobs: list[Job], plan: Plan) -> None:
        numbers, marks = [run.number for run in runs], [self._mark(run) for run in runs]
        done, every = self.outcomes.done(numbers[0]), kind.job.every
        devices.check_agreement(plan.mesh, identity.digest(str((numbers, marks, plan[:3], done))))
        if done is None:
            whole = Extent(1, len(runs), self.experiment.steps)
            results = PartialResults.empty(whole, every, kind.footprint, timed=True)
        else:
            rows = jax.tree.map(stack, *self.outcomes.rows(numbers))
            results = self.outcomes.resumed(rows, done, kind.footprint.state, every)
        self.outcomes.enter(Outcome(numbers, marks, results))
        batch = Batch(jobs, [number % self.experiment.seeds for number in numbers], {})
        execute(batch, plan, results, self.after_task, self.checkpoint is not None)
        warn_of_failures(batch, results)


def _job(kind: Kind, loop: Loop, run: Run) -> Job:
    method, system, record, x0, z0 = run.parts
    loop = loop.replace(method=method, system=system)
    return kind.job.replace(loop=loop, record=record, x0=x0, z0=z0)


def _check_alike(first: Tree, other: Tree) -> None:
    if structure(first) != structure(other):
        shown = [jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", r) for r in (other, first)]
        raise ValueError(
            "every run's record must return the same shapes and types, but this one gives "
            f"{shown[0]} and the first gave {shown[1]}"
        )
