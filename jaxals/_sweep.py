"""`sweep`."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.tracing import is_traced, is_transforming
from jaxals._checkpoints.file import Checkpoint, watching
from jaxals._checkpoints.first_release import Older
from jaxals._checkpoints.identity import digest, identity
from jaxals._executor import devices, kernel
from jaxals._executor.execution import Batch, Plan, execute, warn_of_failures
from jaxals._executor.footprint import Footprint
from jaxals._executor.kernel import SYSTEM, Job, Points, family_fields
from jaxals._executor.options import Options
from jaxals._executor.partial_results import PartialResults
from jaxals._executor.tasks import Extent
from jaxals._results import SweepResult, settings
from jaxals._run import Iteration, check_run, checked_record, code_of, loop_for
from jaxals._run.choice import grid_loop_for
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals._tools.progress import Progress
from jaxals._tools.pytree import Tree, is_key, name_of
from jaxals._tools.user_code import fingerprint
from jaxals.methods._fit import checked_start
from jaxals.methods._method import Method
from jaxals.methods._parameters import Parameter, find, parameters, prepared_for_grid
from jaxals.methods._state import State
from jaxals.sketches import System


@entry
@jax.disable_jit(False)  # its runs are traced in any case, and JAX would unroll their loops
def sweep(
    method: Iteration,
    system: System,
    key: jax.Array,
    steps: int,
    seeds: int = 1,
    grid: Mapping[str, Any] | None = None,
    every: int = 1,
    record: Callable[[System, State], Any] | None = None,
    x0: Any = None,
    *,
    z0: Any = None,
    until: float | jax.Array | None = None,
    keep: Literal["all", "moments"] = "all",
    memory: int = 2**29,
    mesh: jax.sharding.Mesh | None = None,
    progress: Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    shortcuts: bool = True,
) -> SweepResult:
    """Runs a method for many seeds at every point of a grid of parameters.

    Seed s runs from `jax.random.fold_in(key, s)` at every grid point and equals that single `run`,
    up to rounding. Under `jit`, `vmap` or `grad` the sweep is one computation: `memory`, `mesh`
    and `progress` then have no effect, and `checkpoint` is refused.

    Args:
        method: From `jaxals.methods`, or any pytree with `init` and `step` like a `Method`'s.
        system: From `jaxals.sketches`.
        key: A JAX random key.
        steps: The steps of each run.
        seeds: The runs at each grid point.
        grid: Vectors of values for any of "rho", "c", "relaxation" and "momentum", and for any
            numeric field of the update or the sampler, or of the family as "system.NAME". Each
            gives the result an axis, in this mapping's order. A name that two parts share is
            written "update.c" or "method.c".
        every: The steps between two records.
        record: A function of (system, state) that returns any pytree; see `jaxals.metrics`.
        x0: The start of every run.
        z0: The first dual variable of every run.
        until: A run stops at its first record at or below this level, and its later records repeat
            that one. `record` must return one real number. Reverse mode cannot pass through it.
        keep: "moments" keeps only the mean and the variance over seeds, whatever their number.
        memory: A budget in bytes for the runs in progress, 512 MiB by default. A larger sweep goes
            in batches. The system and the result come on top.
        mesh: The devices over which to divide the seeds. None is all of them.
        progress: True shows a bar. A function is called with the fraction done.
        checkpoint: A file that keeps the work done. The same call resumes from it, also with other
            devices or another `memory`; a call with other data or settings is refused.
        checkpoint_seconds: The least time between two saves. It grows to 20 times what a save
            takes, unless it is 0. The file is also saved on Ctrl-C, on an error and at the end.
        shortcuts: False calls `method.step` itself for each step. `explain` shows what True does.
    """
    check_run(method, system)
    options = Options(key, steps, seeds, every, until, memory, mesh, checkpoint, checkpoint_seconds)
    steps, seeds, every = options.steps, options.seeds, options.every
    if keep not in ("all", "moments"):
        raise ValueError(f"keep must be 'all' or 'moments', got {keep!r}")
    if keep == "moments" and record is None:
        raise ValueError("keep='moments' needs record=, or there is nothing to keep")
    if isinstance(method, Method) and (callable(method.rho) or callable(method.relaxation)):
        method.init(system, key)  # checks where the schedule starts
    axes = _axes(method, system, {} if grid is None else grid)
    shape = tuple(map(len, axes.values()))
    places = np.indices(shape).reshape(len(shape), math.prod(shape))
    points = {name: axes[name][place] for name, place in zip(axes, places, strict=True)}
    whole = Extent(math.prod(shape), seeds, steps)

    names = tuple(name for name in axes if not name.startswith(SYSTEM))
    one_system = not family_fields(points)
    method, record = prepared_for_grid(method, names), checked_record(record, steps, every)
    x0, z0 = checked_start(method, system, x0, z0)
    code, apart = code_of(method, system, record, x0=x0, z0=z0), None if record is None else every
    if not one_system:  # the compiled code then holds the family's `derived_fields` too
        code = code, fingerprint(lambda system: jax.tree.leaves(system.completed()), system)
    work = math.prod(whole) if one_system else steps  # the steps that share a loop's tables
    loop = loop_for(method, system, work, apart, shortcuts=shortcuts, code=code)
    job = options.job(loop, record, x0, z0)
    # Runs that stop apart, or read different systems, gain nothing from going together.
    if shortcuts and until is None and one_system and whole.points > 1:
        job = job.replace(grid_loop=grid_loop_for(method, loop.system, names, code)[0])
    footprint = Footprint.of(job, points)
    if keep == "moments" and any(map(is_key, jax.tree.leaves(footprint.record))):
        raise TypeError("record returns a random key, which has no mean; use keep='all'")
    recorded_at = np.arange(0, 0 if record is None else steps + 1, every)
    result = SweepResult(None, None, recorded_at, seeds, tuple(axes), tuple(axes.values()), None)
    numbers, labels = _described(job, axes, whole, keep)
    result = result.replace(_numbers=numbers, _labels=labels, _costs=_costs(job, points, shape))

    if is_transforming():
        if checkpoint is not None:
            raise ValueError("checkpoint cannot be used under jit, vmap or grad; call sweep itself")
        return _at_once(job, points, whole, keep, result)
    line = devices.as_one_axis(mesh, job, job.key, seeds)
    plan = Plan.of(job, footprint, whole, line, options.memory)
    gathered, marks, store = PartialResults.empty(whole, job.every, footprint, keep), None, None
    if checkpoint is not None or devices.spans_processes(line):
        sizes = {"steps": steps, "seeds": seeds, "every": job.every, "keep": keep}
        marks = identity(job, axes, footprint.state, **sizes)
    if checkpoint is not None:
        store = Checkpoint.of(options, result.settings, marks, "sweep")
        older = Older(job, axes, points, result.settings, footprint, options.memory)
        _resume(store, gathered, older)
    devices.check_agreement(line, digest(str((marks, plan.part, gathered.last))))
    batch = Batch([job], range(seeds), points)
    with watching(gathered, store, line, progress, "sweep") as after_task:
        execute(batch, plan, gathered, after_task, store is not None)
    warn_of_failures(batch, gathered)
    values, final, moments = gathered.finished(footprint, shape)
    return result.replace(values=values, final=final, _moments=moments)


def _at_once(job: Job, points: Points, whole: Extent, keep: str, blank: SweepResult) -> SweepResult:
    """The result as one computation, for a transformation to pass through."""
    shape = *map(len, blank.grid.values()), whole.seeds
    done = kernel.at_once(job, points, whole.seeds, whole.steps)
    final, values = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(shape + a.shape[2:]), done)
    full = blank.replace(values=values, final=final)
    if keep == "all":
        return full
    variance = full.variance() if whole.seeds > 1 else jax.tree.map(jnp.zeros_like, full.mean())
    return blank.replace(_moments=(full.mean(), variance))


def _costs_at(job: Job, point: Points) -> dict[str, Tree]:
    loop = job.loop_at(point)
    return settings.step_costs(loop.method, loop.system)


_costs_at_each = jax.jit(jax.vmap(_costs_at, (None, 0)))


def _costs(job: Job, points: Points, shape: tuple[int, ...]) -> dict[str, Tree]:
    """A step's costs, each of shape (*grid, 1). They may depend on the family's fields."""
    varies = bool(family_fields(points))
    found = _costs_at_each(job, points) if varies else _costs_at(job, {})
    xp: Any = jnp if is_traced(found) else np
    ones = np.ones((*shape, 1))
    return {unit: ones * xp.reshape(v, ones.shape if varies else ()) for unit, v in found.items()}


def _resume(store: Checkpoint, results: PartialResults, older: Older) -> None:
    """Puts what the checkpoint holds into the results, if it is this sweep's."""
    if (found := store.found()) is None:
        return
    if is_older := "identity" not in found:
        store.refuse(found, older.differences(found))
    fits = store.read(functools.partial(results.restore, older.footprint.state))
    store.refuse(found, [] if fits else ["the shapes of the record or of the state"])
    store.refuse(found, older.unrepeated(found, results) if is_older else [])


def _described(job: Job, axes: dict[str, Any], whole: Extent, keep: str) -> tuple[Any, str]:
    """A result's settings, as leaves and as text. What the grid overrides is left out."""
    labels, numbers = settings.of_method(job.loop.method)
    labels |= settings.of_system(job.loop.system) | {
        "steps": whole.steps,
        "seeds": whole.seeds,
        "every": job.every,
        "keep": keep,
        "grid": list(axes),
        "record": job.record and name_of(job.record),
        "key.generator": str(jax.random.key_impl(job.key)),
    }
    numbers |= {"key": jax.random.key_data(job.key), "x0": job.x0, "z0": job.z0, "until": job.until}
    swept = {name.removeprefix("method.") for name in axes} | axes.keys()
    labels, numbers = (
        {name: value for name, value in part.items() if not swept & {name, *name.split(".")}}
        for part in (labels, numbers)
    )
    numbers = {name: value for name, value in numbers.items() if value is not None}
    return numbers, settings.as_text(labels)


def _axes(method: Iteration, system: System, grid: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(grid, Mapping):
        raise TypeError(
            f"grid must be a mapping such as {{'rho': values}}, got {type(grid).__name__}"
        )
    axes = {}
    for name, given in grid.items():
        of_system = isinstance(name, str) and name.startswith(SYSTEM)
        parameter = _field(system, name) if of_system else find(method, name, "grid")
        values = checks.numbers(f"grid[{name!r}]", given)
        each = () if callable(parameter.value) else np.shape(parameter.value)
        if values.shape[1:] != each or values.ndim == 0 or len(values) == 0:
            wanted = f"a stack of values of shape {each}" if each else "a vector of values"
            raise ValueError(f"grid[{name!r}] must be {wanted}, got shape {values.shape}")
        values = parameter.checked(values)
        if not is_traced(values):
            values = np.array(values, None if parameter.whole else np.result_type(values, float))
        if of_system and values.dtype.kind == "f":  # or the data's precision would change
            values = values.astype(jnp.result_type(parameter.value, system.b.real))
        for value in values if of_system and not is_traced(values) else ():
            system.replace(**{parameter.path[1]: value})  # a family cannot check a traced value
        axes[name] = values
    return axes


def _field(system: System, name: str) -> Parameter:
    """The family's field of this name, if it is one number or one array and is not derived."""
    given = [f.name for f in dataclasses.fields(system) if not f.metadata.get("derived")]  # type: ignore[arg-type]
    known = {
        ".".join(each.path): each
        for each in parameters(system, ("system",))
        if len(each.path) == 2 and each.path[1] in given and jax.tree_util.all_leaves([each.value])
    }
    if name not in known:
        raise ValueError(
            f"grid has {name!r}, but of this {name_of(system)} it can vary only {list(known)}. "
            "For another matrix or a static field, use study"
        )
    return known[name]
