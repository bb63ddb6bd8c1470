"""`study`."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxals._backend.tracing import is_transforming
from jaxals._checkpoints import identity
from jaxals._checkpoints.file import Checkpoint, watching
from jaxals._executor import devices
from jaxals._executor.options import Options
from jaxals._results import SweepResult, settings
from jaxals._results.axes import checked_axes
from jaxals._study.batches import Batcher
from jaxals._study.outcomes import Outcomes
from jaxals._study.runs import Experiment, structure
from jaxals._study.waiting import Run, Waiting
from jaxals._tools.entry import entry
from jaxals._tools.progress import Progress
from jaxals._tools.pytree import Number, Tree, like, name_of
from jaxals.methods._state import State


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
            Every run's record must return the same shapes. It is fixed when `setup` returns.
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
    options = Options(key, steps, seeds, every, until, memory, mesh, checkpoint, checkpoint_seconds)
    if is_transforming():
        raise TypeError("study cannot run under jit, vmap or grad; use sweep or run there")
    experiment = Experiment(setup, checked_axes(grid), options, x0, z0, shortcuts)
    outcomes = Outcomes(math.prod(experiment.shape), options.steps, options.every)
    line = devices.as_one_axis(mesh, (), options.key, outcomes.count)
    described = {name: getattr(options, name) for name in ("steps", "seeds", "every")}
    described |= {"setup": name_of(setup), "grid": list(experiment.axes)}
    described |= {"key": settings.plain(key), "key.generator": str(jax.random.key_impl(key))}
    described |= {} if until is None else {"until": options.until}
    labels = [(name, axis.labels.tolist()) for name, axis in experiment.axes.items()]
    # What `setup` returns is compared run by run, so the function itself may be mended or renamed.
    marks = {"until": None} | described | {"setup": True, "grid": identity.digest(str(labels))}
    store = None if checkpoint is None else Checkpoint.of(options, described, marks, "study")
    if store is not None and (found := store.found()) is not None:
        store.refuse(found, [] if "runs" in found else ["setup"])
        store.read(outcomes.restore)
    with watching(outcomes, store, line, progress, "study") as after_task:
        batcher = Batcher(experiment, outcomes, store, after_task)
        spent = _perform_all(batcher, line)
    return _result(batcher, spent, described)


def _perform_all(batcher: Batcher, mesh: jax.sharding.Mesh | None) -> list[dict[str, Number]]:
    """Sets up runs until they fill half the budget, performs them, and so on. Returns the costs."""
    experiment, options = batcher.experiment, batcher.experiment.options
    compared = batcher.checkpoint is not None or devices.spans_processes(mesh)
    waiting, spent = Waiting(options.key), []
    for number in range(batcher.outcomes.count):
        try:
            parts = experiment.parts(number)
        except RuntimeError as error:
            if batcher.checkpoint is not None:
                batcher.perform(waiting.take())
            error.__dict__["finished"] = _finished(batcher)
            raise
        with experiment.naming(number):
            mark = identity.of_run(parts, parts.state_shapes(options.key)) if compared else ""
            waiting.add(Run(number, parts, mark))
        spent.append(settings.step_costs(parts.method, parts.system))
        if waiting.held > options.memory / 2 and len(waiting.runs) >= devices.count(mesh):
            batcher.perform(waiting.take())
    batcher.perform(waiting.take())
    return spent


def _finished(batcher: Batcher) -> dict[tuple[int, ...], Tree]:
    outcomes, shape, kinds = batcher.outcomes, batcher.experiment.shape, batcher.kind_of
    numbers = [number for number in kinds if outcomes.done(number) == outcomes.steps]
    return {
        tuple(map(int, np.unravel_index(k, shape))): like(kinds[k].footprint.record, row.values)
        for k, row in zip(numbers, outcomes.rows(numbers), strict=True)
    }


def _result(
    batcher: Batcher, spent: list[dict[str, Number]], described: dict[str, Any]
) -> SweepResult:
    experiment, numbers = batcher.experiment, list(range(batcher.outcomes.count))
    shape, shapes = experiment.shape, [batcher.kind_of[number].footprint for number in numbers]
    values, seconds, states = zip(*batcher.outcomes.rows(numbers), strict=True)
    known = [unit for unit in spent[0] if all(unit in each for each in spent)]
    found = {unit: np.array([each[unit] for each in spent], float).reshape(shape) for unit in known}
    found["seconds"] = np.stack(seconds)[:, :-1].reshape(*shape, len(seconds[0]) - 1)
    labels = {name: axis.labels for name, axis in experiment.axes.items()}
    texts = {name: tuple(each) for name, each in labels.items() if each.dtype == object}
    records = [like(shapes[0].record, leaves) for leaves in values]
    final = [like(each.state, leaves) for each, leaves in zip(shapes, states, strict=True)]
    return SweepResult(
        values=_joined(records, [shapes[0].record], shape),
        final=_joined(final, [kind.footprint.state for kind in batcher.kinds.values()], shape),
        steps=np.arange(len(seconds[0]) - 1) * experiment.options.every,
        seeds=shape[-1],
        _names=tuple(labels),
        _axes=tuple(np.arange(len(v)) if name in texts else v for name, v in labels.items()),
        _moments=None,
        _labels=settings.as_text(described),
        _costs=found,
        _texts=tuple(texts.items()),
    )


def _joined(trees: list[Tree], kinds: list[Tree], grid: tuple[int, ...]) -> Tree:
    """One tree with the axes `grid` in front, from each run's. `kinds` has their distinct shapes.

    Of states that differ in structure, the fields that are alike are kept.
    """

    def column(shape: jax.ShapeDtypeStruct, *leaves: np.ndarray) -> Tree:
        return devices.typed(np.stack(leaves).reshape(grid + leaves[0].shape), shape)

    def part(take: Callable[[Tree, str], Tree], name: str) -> Tree:
        return _joined([take(t, name) for t in trees], [take(k, name) for k in kinds], grid)

    if len(set(map(structure, kinds))) == 1:
        return jax.device_put(jax.tree.map(column, kinds[0], *trees))
    if not all(isinstance(each, State) for each in kinds):
        return None
    names = [field.name for field in dataclasses.fields(State) if field.name != "memory"]
    common = sorted(set.intersection(*(set(each.memory) for each in kinds)))
    memory = {name: part(lambda state, name: state.memory[name], name) for name in common}
    return State(**{name: part(getattr, name) for name in names}, memory=memory)
