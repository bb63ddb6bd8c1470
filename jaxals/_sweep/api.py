"""`sweep`."""

import functools
import json
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np

from jaxals._backend.tracing import is_traced, is_transforming
from jaxals._results import costs, settings
from jaxals._results.result import SweepResult
from jaxals._run import (
    Iteration,
    check_run,
    checked_record,
    code_of,
    loop_for,
    warn_of_runaways,
    warn_unless_finite,
)
from jaxals._run.choice import grid_loop_for
from jaxals._sweep import devices, execution
from jaxals._sweep.checkpoint import Checkpoint
from jaxals._sweep.footprint import Footprint
from jaxals._sweep.identity import digest, identity
from jaxals._sweep.kernel import Job
from jaxals._sweep.older_checkpoints import Older
from jaxals._sweep.options import check_record, checked_options
from jaxals._sweep.partial_results import PartialResults
from jaxals._sweep.tasks import Extent, in_whole_intervals, sized
from jaxals._tools import blas, checks
from jaxals._tools.entry import entry
from jaxals._tools.progress import Progress, reporter
from jaxals._tools.pytree import is_key, name_of
from jaxals.methods._fit import checked_start
from jaxals.methods._method import Method
from jaxals.methods._parameters import find, prepared_for_grid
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
            numeric field of the update or the sampler. Each gives the result an axis, in this
            mapping's order. A name that two parts share is written "update.c" or "method.c".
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
    steps, every = checks.integer("steps", steps, least=0), checks.integer("every", every)
    seeds, key = checks.integer("seeds", seeds), checks.key(key)
    until, budget, mesh, path, seconds, shortcuts = checked_options(
        until, memory, mesh, checkpoint, checkpoint_seconds, shortcuts
    )
    if keep not in ("all", "moments"):
        raise ValueError(f"keep must be 'all' or 'moments', got {keep!r}")
    if keep == "moments" and record is None:
        raise ValueError("keep='moments' needs record=, or there is nothing to keep")
    if isinstance(method, Method) and callable(method.rho):
        method.init(system, key)  # checks where the schedule starts
    axes = _axes(method, {} if grid is None else grid)
    shape = tuple(map(len, axes.values()))
    places = np.indices(shape).reshape(len(shape), math.prod(shape))
    points = {name: axes[name][place] for name, place in zip(axes, places, strict=True)}
    whole = Extent(math.prod(shape), seeds, steps)

    method, record = prepared_for_grid(method, axes), checked_record(record, steps, every)
    code, apart = code_of(method, system, record), None if record is None else every
    loop = loop_for(method, system, math.prod(whole), apart, shortcuts=shortcuts, code=code)
    together = shortcuts and until is None  # runs that stop at different steps share no draws
    job = Job(
        loop,
        record,
        jax.random.key_data(key),
        *checked_start(method, system, x0, z0),
        every=apart or 1,
        key_type=jax.random.key_impl(key) if is_key(key) else None,
        until=until,
        grid_loop=grid_loop_for(method, loop.system, tuple(axes), code)[0]
        if together and whole.points > 1
        else "in_turn",
        platform=None if is_transforming() else devices.platform(mesh, system),
    ).with_state_keys()
    footprint = Footprint.of(job, points)
    if until is not None:
        check_record(footprint.record)
    if keep == "moments" and any(map(is_key, jax.tree.leaves(footprint.record))):
        raise TypeError("record returns a random key, which has no mean; use keep='all'")
    recorded_at = np.arange(0, steps + 1, every) if record is not None else np.zeros(0, int)
    result = SweepResult(
        *(None, None, recorded_at, seeds, tuple(axes), tuple(axes.values()), None),
        *_described(job, axes, whole, keep),
        _costs=costs.spread(costs.of_step(job.loop.method, system), (*shape, 1)),
    )

    if is_transforming():
        if path is not None:
            raise ValueError("checkpoint cannot be used under jit, vmap or grad; call sweep itself")
        found = execution.at_once(job, points, whole, keep)
    else:
        mesh = devices.line(mesh, job, seeds)
        count = 1 if mesh is None else mesh.size
        part, capacity = sized(whole, job.every, count, footprint.cost(job), budget, job.batched)
        part = part if until is None else in_whole_intervals(part, job.every)
        gathered = PartialResults.empty(whole, job.every, footprint.state, footprint.record, keep)
        marks = store = None
        if path is not None or devices.spans_processes(mesh):
            sizes = {"steps": steps, "seeds": seeds, "every": job.every, "keep": keep}
            marks = identity(job, axes, footprint.state, **sizes)
        if path is not None:
            header = {"settings": result.settings, "versions": settings.versions()}
            store = Checkpoint(path, seconds, header | {"identity": marks})
            repeat = functools.partial(execution.again, job, points, footprint, budget, keep=keep)
            older = Older(job, axes, result.settings, repeat)
            gathered = store.resumed(gathered, footprint.state, older)
        quiet = blas.one_thread(system.factors_at_each_step)
        with quiet, devices.using(mesh), reporter(progress, "sweep") as report:
            devices.check_agreement(mesh, digest(str((marks, part, gathered.last))))
            writer = store if devices.leads(mesh) else None
            execution.in_tasks(job, points, gathered, part, capacity, mesh, writer, report)
        if gathered.failed is not None:
            warn_unless_finite(gathered.failed)
        elif system.linearises_at_x and isinstance(gathered.final, State):
            warn_of_runaways((system, job.x0, x) for xs in gathered.final.x for x in xs)
        found = execution.results(gathered, footprint.record)

    values, final, moments = jax.tree.map(
        lambda leaf: jax.device_put(leaf.reshape(shape + leaf.shape[1:])), found
    )
    return result.replace(
        values=values, final=None if final is None else job.typed(final), _moments=moments
    )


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
        "key.generator": str(job.key_type or jax.config.values["jax_default_prng_impl"]),
    }
    numbers |= {"key": job.key, "x0": job.x0, "z0": job.z0, "until": job.until}
    swept = {name.removeprefix("method.") for name in axes} | axes.keys()
    labels, numbers = (
        {name: value for name, value in part.items() if not swept & {name, *name.split(".")}}
        for part in (labels, numbers)
    )
    numbers = {name: value for name, value in numbers.items() if value is not None}
    return numbers, json.dumps(
        {"settings": labels, "versions": settings.versions()}, sort_keys=True
    )


def _axes(method: Iteration, grid: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(grid, Mapping):
        raise TypeError(
            f"grid must be a mapping such as {{'rho': values}}, got {type(grid).__name__}"
        )
    axes = {}
    for name, given in grid.items():
        parameter, values = find(method, name, "grid"), checks.numbers(f"grid[{name!r}]", given)
        each = () if callable(parameter.value) else np.shape(parameter.value)
        if values.shape[1:] != each or values.ndim == 0 or len(values) == 0:
            wanted = f"a stack of values of shape {each}" if each else "a vector of values"
            raise ValueError(f"grid[{name!r}] must be {wanted}, got shape {values.shape}")
        values = parameter.checked(values)
        if not is_traced(values):
            values = np.array(
                values, None if parameter.whole else np.result_type(values.dtype, float)
            )
        axes[name] = values
    return axes
