"""`sweep`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxals import _checks
from jaxals._methods import Method, State
from jaxals._methods.factories import RANGES, parameters
from jaxals._progress import Progress, reporter
from jaxals._pytree import is_traced, nbytes
from jaxals._run import Runner, checked_record, warn_unless_finite
from jaxals._run.loops import _reading
from jaxals._sweep import devices, kernel
from jaxals._sweep.kernel import Job
from jaxals._sweep.ledger import Ledger, Task, partition
from jaxals._sweep.result import SweepResult
from jaxals._transforms import squared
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
) -> SweepResult:
    """Runs a method for many seeds at every point of a grid of parameters.

    Seed s runs from `jax.random.fold_in(key, s)` at every grid point and equals that single `run`,
    up to rounding. Under `jit`, `vmap` or `grad` the sweep is one computation: `memory`, `mesh`
    and `progress` then have no effect.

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
    """
    if not isinstance(method, Method):
        raise TypeError(f"method must come from jaxals.sp, ps or als, got {type(method).__name__}")
    method._check(system)
    steps, every = _checks.integer("steps", steps, least=0), _checks.integer("every", every)
    seeds, key = _checks.integer("seeds", seeds), _checks.key(key)
    budget = _checks.scalar("memory", memory, "(0, inf)")
    if keep not in ("all", "moments"):
        raise ValueError(f"keep must be 'all' or 'moments', got {keep!r}")
    if keep == "moments" and record is None:
        raise ValueError("keep='moments' needs record=, or there is nothing to keep")
    if callable(method.rho):
        method.init(system, key)  # checks where the schedule starts
    axes = _axes(method, {} if grid is None else grid, system.b.real.dtype)
    shape = tuple(map(len, axes.values()))
    xp: Any = jnp if is_traced(axes) else np
    points = {
        name: values.ravel()
        for name, values in zip(axes, xp.meshgrid(*axes.values(), indexing="ij"), strict=True)
    }
    whole = (math.prod(shape), seeds, steps)

    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    job = Job(
        _runner(method, system, "momentum" in axes, math.prod(whole)),
        checked_record(record),
        jax.random.key_data(key),
        *method._start(system, x0, z0),
        every=every if record is not None else 1,
        key_type=jax.random.key_impl(key) if typed else None,
    )
    # Tracing one trajectory gives its sizes, and shows what its functions close over.
    probe, (state, recorded, read) = jax.make_jaxpr(_probe, return_shape=True)(job, points)
    if is_traced((job, points, probe.consts, jax.random.fold_in(key, 0))):
        values, final, moments = _at_once(job, points, seeds, steps, keep)
    else:
        mesh = devices.line(mesh, job, seeds)
        sizes = (8 * nbytes(state) + 2**14, 3 * nbytes(recorded) + 1e-9, nbytes(read) + 256)
        cut = partition(whole, job.every, 1 if mesh is None else mesh.size, sizes, budget)
        ledger = Ledger.empty(cut, job.every, state, recorded, keep)
        with reporter(progress, "sweep") as report:
            _in_tasks(job, points, ledger, mesh, report)
        values, final, moments = ledger.values, ledger.final, ledger.moments

    values, final, moments = jax.tree.map(
        lambda leaf: jnp.asarray(leaf.reshape(shape + leaf.shape[1:])), (values, final, moments)
    )
    final = None if final is None else job.typed(final)
    recorded_at = np.arange(0, steps + 1, every) if record is not None else np.zeros(0, int)
    return SweepResult(
        values, final, recorded_at, seeds, tuple(axes), tuple(axes.values()), moments
    )


def _axes(method: Method, grid: Mapping[str, Any], dtype: Any) -> dict[str, Any]:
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
        values = _checks.numbers(f"grid[{name!r}]", given)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"grid[{name!r}] must be a vector of values, got shape {values.shape}")
        if not is_traced(values):
            values = np.array([_checks.scalar(name, v, RANGES[name]) for v in np.asarray(values)])
        axes[name] = values
    return axes


def _runner(method: Method, system: System, with_momentum: bool, steps: int) -> Runner:
    method = method.replace(momentum=0.0) if with_momentum else method
    system = system._with_tables()
    return Runner(method, system, _coupling(method, system, steps))


@functools.partial(jax.jit, static_argnames="steps")
def _coupling(method: Method, system: System, steps: int) -> jax.Array | None:
    return Runner.prepare(method, system, steps).coupling


@jax.jit
def _probe(job: Job, points: dict[str, Any]) -> Any:
    one = jax.tree.map(lambda values: values[:1], points)
    raw = jax.tree.map(lambda leaf: leaf[0, 0], job.start(one, jnp.zeros(1, jnp.uint32)))
    state = job.typed(raw)
    recorded = None if job.record is None else job.record(job.runner.system, state)
    return raw, jax.tree.map(jnp.asarray, recorded), _reading(job.runner, state)


def _at_once(job: Job, points: dict[str, Any], seeds: int, steps: int, keep: str) -> Any:
    states = kernel.start(job, points, jnp.arange(seeds, dtype=jnp.uint32), None)
    done = kernel.advance(job, points, states, steps, None)
    final, values = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), done)
    if keep == "all":
        return values, final, None
    mean = jax.tree.map(lambda leaf: leaf.mean(axis=1), values)
    totals = jax.tree.map(lambda leaf, mean: squared(leaf - mean[:, None]).sum(1), values, mean)
    return None, None, (mean, totals)


def _in_tasks(job: Job, points: dict[str, Any], ledger: Ledger, mesh: Any, report: Any) -> None:
    job, tasks = devices.place(job, mesh, by_seed=False), ledger.partition.tasks()
    lanes, batch, _ = ledger.partition.part
    batch += -batch % (1 if mesh is None else mesh.size)

    def padded(indices: range, size: int) -> np.ndarray:
        """Every task has one shape, and so shares one compiled program."""
        return np.minimum(indices.start + np.arange(size), indices.stop - 1)

    def perform(task: Task) -> Any:
        tile = {name: values[padded(task.points, lanes)] for name, values in points.items()}
        tile = devices.place(tile, mesh, by_seed=False)
        if ledger.pending is None:
            seeds = padded(task.seeds, batch).astype(np.uint32)
            states = kernel.start(job, tile, devices.place(seeds, mesh, by_seed=True), mesh)
        else:
            rows = padded(range(len(task.seeds)), batch)
            states = jax.tree.map(lambda leaf: leaf[rows], ledger.pending)
            states = devices.place(states, mesh, by_seed=True)
        return devices.fetch(kernel.advance(job, tile, states, len(task.steps), mesh), mesh)

    for task in tasks[ledger.done :]:
        states, history = perform(task)
        ledger.enter(task, states, history)
        if ledger.pending is None:
            warn_unless_finite(states)
        report(ledger.done / len(tasks))
