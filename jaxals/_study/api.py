"""`study`."""

import contextlib
import functools
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxals._backend.tracing import is_traced
from jaxals._results import SweepResult, costs, settings
from jaxals._results.axes import checked_axes
from jaxals._study.execution import Executor
from jaxals._study.outcomes import Outcomes, gathered
from jaxals._study.runs import Experiment, Run
from jaxals._sweep import devices
from jaxals._sweep.checkpoint import Checkpoint
from jaxals._sweep.identity import digest
from jaxals._sweep.options import Options, checked_options
from jaxals._tools import checks, files
from jaxals._tools.entry import entry
from jaxals._tools.progress import Progress, reporter
from jaxals._tools.pytree import Tree, name_of, nbytes


@entry
@jax.disable_jit(False)  # its runs are traced in any case, and JAX would unroll their loops
def study(
    setup: Callable[..., tuple[Any, ...]],
    key: jax.Array,
    steps: int,
    seeds: int = 1,
    grid: Mapping[str, Iterable[Any]] | None = None,
    every: int = 1,
    x0: Any = None,
    *,
    z0: Any = None,
    until: float | None = None,
    memory: int = 2**29,
    mesh: jax.sharding.Mesh | None = None,
    progress: Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    shortcuts: bool = True,
) -> SweepResult:
    """Runs whatever `setup` makes of each seed and each point of a grid.

    Seed s runs from `jax.random.fold_in(key, s)` and equals that single `run`, up to rounding. Runs
    of one structure and shape share a compile and go in batches. The result knows the passes, the
    flops and the seconds of each run. A study cannot run under `jit`, `vmap` or `grad`.

    Args:
        setup: Plain Python, called as `setup(seed, **point)` with an integer seed and one value
            from each axis. It returns `(method, system, record)`, and may add the run's own x0.
            Every run's record must return the same shapes.
        key: A JAX random key.
        steps: The steps of each run.
        seeds: The runs at each grid point.
        grid: For each axis, a list of numbers, strings or objects that have a name, or a mapping
            from labels to anything.
        every: The steps between two records.
        x0: The start of every run.
        z0: The first dual variable of every run.
        until: A run stops at its first record at or below this level, as in `sweep`.
        memory: A budget in bytes for the systems that wait and the runs in progress.
        mesh: The devices over which to divide the runs. None is all of them.
        progress: True shows a bar. A function is called with the fraction done.
        checkpoint: A file that keeps the work done. The same call resumes from it. It calls `setup`
            again for every run, and is refused if a run that had begun has changed.
        checkpoint_seconds: The least time between two saves, as in `sweep`.
        shortcuts: False calls `method.step` itself for each step.

    Raises:
        RuntimeError: If `setup` fails. The message names the point and the seed. The error's
            `finished` maps the (*grid, seed) index of each finished run to its records. With a
            checkpoint, all the runs before the failure are finished and saved first.
    """
    if not callable(setup):
        raise TypeError(f"setup must be a function of (seed, **point), got {type(setup).__name__}")
    steps, every = checks.integer("steps", steps, least=0), checks.integer("every", every)
    seeds, key = checks.integer("seeds", seeds), checks.key(key)
    options = checked_options(until, memory, mesh, checkpoint, checkpoint_seconds, shortcuts)
    if is_traced((key, options.until)):
        raise TypeError("study cannot run under jit, vmap or grad; use sweep or run there")
    experiment = Experiment(setup, checked_axes(grid), seeds, steps, every, x0, z0)
    outcomes = Outcomes(math.prod(experiment.shape), steps)
    described = _described(experiment, key, options)

    store, line = None, devices.line(mesh, (), outcomes.count)
    if options.path is not None:
        store = _checkpoint(experiment, described, options)
        outcomes.read(store)
    marked = store is not None or devices.spans_processes(line)
    executor = Executor(experiment, key, options, outcomes, store, marked)
    saving: Any = contextlib.nullcontext(lambda: None)
    if store is not None and devices.leads(line):
        if outcomes.share() < 1:
            files.check_writable(store.path)
        saving = store.saving(functools.partial(outcomes.write, store))

    with saving as save, reporter(progress, "study") as report:

        def after_task() -> None:
            save()
            if progress:
                report(outcomes.share())

        if outcomes.places:
            report(outcomes.share())
        spent = _perform_all(executor, 1 if line is None else line.size, after_task)
    return _result(executor, spent, described)


def _perform_all(executor: Executor, least: int, after_task: Callable[[], None]) -> list[Tree]:
    """Sets up runs until they fill half the budget, performs them, and so on. Returns the costs."""
    waiting: list[Run] = []
    spent, seen, held = [], set[int](), 0
    for number in range(executor.outcomes.count):
        try:
            run = executor.experiment.run(number)
        except RuntimeError as error:
            if executor.checkpoint is not None:
                executor.perform(waiting, after_task)
            error.__dict__["finished"] = _finished(executor)
            raise
        waiting.append(run)
        spent.append(costs.of_step(run.parts.method, run.parts.system))
        fresh = {id(leaf): leaf for leaf in jax.tree.leaves(run.parts) if id(leaf) not in seen}
        seen |= fresh.keys()
        # The first run's system is apart from the budget, as a sweep's is: the rest may share it.
        held += nbytes(fresh) if len(waiting) > 1 else 0
        if held > executor.options.budget / 2 and len(waiting) >= least:
            executor.perform(waiting, after_task)
            waiting, seen, held = [], set(), 0
    executor.perform(waiting, after_task)
    return spent


def _finished(executor: Executor) -> dict[tuple[int, ...], Tree]:
    outcomes, shape = executor.outcomes, executor.experiment.shape
    return {
        tuple(map(int, np.unravel_index(number, shape))): jax.tree.unflatten(
            jax.tree.structure(kind.footprint.record), outcomes.rows(number)[0]
        )
        for number, kind in executor.kind_of.items()
        if outcomes.done(number) == outcomes.steps
    }


def _described(experiment: Experiment, key: jax.Array, options: Options) -> dict[str, Any]:
    """A result's settings."""
    described = {name: getattr(experiment, name) for name in ("steps", "seeds", "every")}
    described |= {"setup": name_of(experiment.setup), "grid": list(experiment.axes)}
    described |= {"key": settings.plain(key), "key.generator": str(jax.random.key_impl(key))}
    return described | ({} if options.until is None else {"until": options.until})


def _checkpoint(experiment: Experiment, described: dict[str, Any], options: Options) -> Checkpoint:
    assert options.path is not None
    grid = digest(str([(name, axis.labels.tolist()) for name, axis in experiment.axes.items()]))
    # What `setup` returns is compared run by run, so the function itself may be mended or renamed.
    marks = {"until": None} | described | {"setup": True, "grid": grid}
    header = {"settings": described, "versions": settings.versions(), "identity": marks}
    return Checkpoint(options.path, options.seconds, header, "study")


def _result(executor: Executor, spent: list[Tree], described: dict[str, Any]) -> SweepResult:
    experiment, numbers = executor.experiment, range(executor.outcomes.count)
    shape, kinds = experiment.shape, [executor.kind_of[number] for number in numbers]
    values, seconds, states = map(list, zip(*map(executor.outcomes.rows, numbers), strict=True))
    known = [unit for unit in spent[0] if all(unit in each for each in spent)]
    found = {unit: np.array([each[unit] for each in spent], float).reshape(shape) for unit in known}
    found["seconds"] = np.stack(seconds)[:, :-1].reshape(*shape, len(seconds[0]) - 1)
    labels = {name: axis.labels for name, axis in experiment.axes.items()}
    texts = {name: tuple(each) for name, each in labels.items() if each.dtype == object}
    return SweepResult(
        values=gathered(values, [kind.footprint.record for kind in kinds], shape),
        final=gathered(states, [kind.state for kind in kinds], shape),
        steps=np.arange(len(seconds[0]) - 1) * experiment.every,
        seeds=experiment.seeds,
        _names=tuple(labels),
        _axes=tuple(np.arange(len(v)) if name in texts else v for name, v in labels.items()),
        _moments=None,
        _labels=json.dumps(
            {"settings": described, "versions": settings.versions()}, sort_keys=True
        ),
        _costs=found,
        _texts=tuple(texts.items()),
    )
