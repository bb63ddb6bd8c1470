"""`sweep`."""

import functools
import json
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._methods import Method, State, check_method
from jaxals._methods.factories import RANGES, parameters
from jaxals._run import Runner, checked_record, warn_unless_finite
from jaxals._sweep import devices, execution, settings
from jaxals._sweep.checkpoint import Checkpoint
from jaxals._sweep.fingerprint import digest, fingerprint
from jaxals._sweep.kernel import Job
from jaxals._sweep.ledger import Ledger
from jaxals._sweep.probe import Probe
from jaxals._sweep.result import SweepResult
from jaxals._sweep.tasks import Extent, largest_part
from jaxals._tools import blas, checks, files
from jaxals._tools.progress import Progress, reporter
from jaxals._tools.pytree import is_key, is_traced
from jaxals.sketches import System


def sweep(
    method: Method,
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
    keep: Literal["all", "moments"] = "all",
    memory: int = 2**29,
    mesh: jax.sharding.Mesh | None = None,
    progress: Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
) -> SweepResult:
    """Runs a method for many seeds at every point of a grid of parameters.

    Seed s runs from `jax.random.fold_in(key, s)` at every grid point and equals that single `run`,
    up to rounding. Under `jit`, `vmap` or `grad` the sweep is one computation: `memory`, `mesh`
    and `progress` then have no effect, and `checkpoint` is refused.

    Args:
        method: From `sp`, `ps`, `als` or `ridge`.
        system: From `jaxals.sketches`.
        key: A JAX random key.
        steps: The steps of each run.
        seeds: The runs at each grid point.
        grid: Vectors of values for any of "rho", "c", "relaxation", "momentum" and the capped
            rule's "theta". Each gives the result an axis, in this mapping's order.
        every: The steps between two records.
        record: A function of (system, state) that returns any pytree; see `jaxals.metrics`.
        x0: The start of every run.
        z0: The first dual variable of every run.
        keep: "moments" keeps only the mean and the variance over seeds, whatever their number.
        memory: A budget in bytes for the runs in progress, 512 MiB by default. A larger sweep goes
            in batches. The system and the result come on top.
        mesh: The devices over which to divide the seeds. None is all of them.
        progress: True shows a bar. A function is called with the fraction done.
        checkpoint: A file that keeps the work done. The same call resumes from it, also with other
            devices or another `memory`; a call with other data or settings is refused.
        checkpoint_seconds: The least time between two saves. It grows to 20 times what a save
            takes, unless it is 0. The file is also saved on Ctrl-C, on an error and at the end.
    """
    check_method(method)
    method._check(system)
    steps, every = checks.integer("steps", steps, least=0), checks.integer("every", every)
    seeds, key = checks.integer("seeds", seeds), checks.key(key)
    budget = checks.scalar("memory", memory, "(0, inf)")
    if keep not in ("all", "moments"):
        raise ValueError(f"keep must be 'all' or 'moments', got {keep!r}")
    if keep == "moments" and record is None:
        raise ValueError("keep='moments' needs record=, or there is nothing to keep")
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    path = None if checkpoint is None else files.as_path(checkpoint, "checkpoint")
    seconds = checks.scalar("checkpoint_seconds", checkpoint_seconds, "[0, inf]")
    if callable(method.rho):
        method.init(system, key)  # checks where the schedule starts
    axes = _axes(method, {} if grid is None else grid)
    shape = tuple(map(len, axes.values()))
    xp: Any = jnp if is_traced(axes) else np
    points = {
        name: values.ravel()
        for name, values in zip(axes, xp.meshgrid(*axes.values(), indexing="ij"), strict=True)
    }
    whole = Extent(math.prod(shape), seeds, steps)

    job = Job(
        _runner(method, system, "momentum" in axes, math.prod(whole)),
        checked_record(record),
        jax.random.key_data(key),
        *method._start(system, x0, z0),
        every=every if record is not None else 1,
        key_type=jax.random.key_impl(key) if is_key(key) else None,
    )
    probe = Probe.of(job, points)
    if keep == "moments" and any(map(is_key, jax.tree.leaves(probe.record))):
        raise TypeError("record returns a random key, which has no mean; use keep='all'")
    recorded_at = np.arange(0, steps + 1, every) if record is not None else np.zeros(0, int)
    result = SweepResult(
        *(None, None, recorded_at, seeds, tuple(axes), tuple(axes.values()), None),
        *_described(job, axes, whole, keep),
    )

    if probe.traced:
        if path is not None:
            raise ValueError("checkpoint cannot be used under jit, vmap or grad; call sweep itself")
        found = execution.at_once(job, points, whole, keep)
    else:
        mesh = devices.line(mesh, job, seeds)
        count = 1 if mesh is None else mesh.size
        part = largest_part(whole, job.every, count, probe.cost(job, steps), budget)
        ledger = Ledger.empty(whole, job.every, probe.state, probe.record, keep)
        marks = store = None
        if path is not None or devices.spans_processes(mesh):
            sizes = {"steps": steps, "seeds": seeds, "every": job.every, "keep": keep}
            marks = fingerprint(job, axes, probe.state, **sizes)
        if path is not None:
            header = {"settings": result.settings, "versions": settings.versions()}
            store = Checkpoint(path, seconds, header | {"fingerprint": marks})
            ledger = store.resumed(ledger)
        quiet = blas.one_thread(system._factors_as_it_goes)
        with quiet, devices.using(mesh), reporter(progress, "sweep") as report:
            devices.check_agreement(mesh, digest(str((marks, part, ledger.last))))
            writer = store if devices.leads(mesh) else None
            execution.in_tasks(job, points, ledger, part, mesh, writer, report)
        if ledger.failed is not None:
            warn_unless_finite(ledger.failed)
        found = execution.results(ledger, probe.record)

    values, final, moments = jax.tree.map(
        lambda leaf: jnp.asarray(leaf.reshape(shape + leaf.shape[1:])), found
    )
    return result.replace(values=values, final=final and job.typed(final), _moments=moments)


def _described(job: Job, axes: dict[str, Any], whole: Extent, keep: str) -> tuple[Any, str]:
    """A result's settings, as leaves and as text. What the grid overrides is left out."""
    labels, numbers = settings.of_method(job.runner.method)
    labels |= settings.of_system(job.runner.system) | {
        "steps": whole.steps,
        "seeds": whole.seeds,
        "every": job.every,
        "keep": keep,
        "grid": list(axes),
        "record": job.record and settings.name(job.record),
        "key.generator": str(job.key_type or jax.config.values["jax_default_prng_impl"]),
    }
    numbers |= {"key": job.key, "x0": job.x0, "z0": job.z0}
    labels, numbers = (
        {name: value for name, value in part.items() if axes.keys().isdisjoint(name.split("."))}
        for part in (labels, numbers)
    )
    numbers = {name: value for name, value in numbers.items() if value is not None}
    return numbers, json.dumps(
        {"settings": labels, "versions": settings.versions()}, sort_keys=True
    )


def _axes(method: Method, grid: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(grid, Mapping):
        raise TypeError(
            f"grid must be a mapping such as {{'rho': values}}, got {type(grid).__name__}"
        )
    known, axes = [name for name in parameters(method) if name in RANGES], {}
    for name, given in grid.items():
        if name not in known:
            raise ValueError(
                f"grid has {name!r}, but this {method.name} has only {', '.join(known)}"
            )
        values = checks.numbers(f"grid[{name!r}]", given)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"grid[{name!r}] must be a vector of values, got shape {values.shape}")
        if not is_traced(values):
            values = np.array([checks.scalar(name, v, RANGES[name]) for v in np.asarray(values)])
        axes[name] = values
    return axes


def _runner(method: Method, system: System, with_momentum: bool, steps: int) -> Runner:
    method = method.replace(momentum=0.0) if with_momentum else method
    system = system._with_tables()
    return Runner(method, system, _coupling(method, system, steps))


@functools.partial(jax.jit, static_argnames="steps")
def _coupling(method: Method, system: System, steps: int) -> jax.Array | None:
    return Runner.prepare(method, system, steps).coupling
