"""The two ways to carry out a sweep. Both return (values, final, moments) with the grid flat."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._results.result import averaged_type
from jaxals._sweep import devices, kernel
from jaxals._sweep.checkpoint import Checkpoint
from jaxals._sweep.footprint import Footprint
from jaxals._sweep.kernel import Job
from jaxals._sweep.partial_results import PartialResults
from jaxals._sweep.tasks import Capacity, Extent, Task, following, seats, sized
from jaxals._tools.arithmetic import squared
from jaxals._tools.pytree import is_key


def at_once(job: Job, points: dict[str, Any], whole: Extent, keep: str) -> Any:
    """One computation, which a transformation can pass through."""
    done = kernel.whole(job, points, jnp.arange(whole.seeds, dtype=jnp.uint32), whole.steps)
    final, values = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), done)
    if keep == "all":
        return values, final, None
    values = jax.tree.map(lambda leaf: leaf.astype(averaged_type(leaf.dtype)), values)
    mean = jax.tree.map(lambda leaf: leaf.mean(axis=1), values)
    variance = jax.tree.map(
        lambda leaf, mean: squared(leaf - mean[:, None]).sum(1) / max(whole.seeds - 1, 1),
        values,
        mean,
    )
    return None, None, (mean, variance)


def in_tasks(
    job: Job,
    points: dict[str, Any],
    gathered: PartialResults,
    part: Extent,
    capacity: Capacity,
    mesh: Any,
    checkpoint: Checkpoint | None,
    report: Callable[[float], object],
) -> None:
    """Fills the results, one task of at most `part` after another."""
    job = devices.place(job.replace(capacity=capacity.records), mesh, by_seed=False)
    keeping = checkpoint.keeping(gathered) if checkpoint else contextlib.nullcontext(lambda: None)
    with keeping as save:
        if gathered.last is not None:
            report(gathered.last.share(gathered.whole))
        while task := following(gathered.last, gathered.whole, part, job.every):
            gathered.enter(task, *_perform(job, points, task, gathered.pending, capacity, mesh))
            save()
            report(task.share(gathered.whole))


def again(
    job: Job, points: dict[str, Any], footprint: Footprint, memory: float, *part: int, keep: str
) -> PartialResults:
    """Runs a `part` by itself: one grid point, the first seed, the seeds and the steps."""
    point, first, seeds, steps = part
    whole, job = Extent(1, seeds, steps), job.replace(first_seed=np.uint32(first))
    gathered = PartialResults.empty(whole, job.every, footprint.state, footprint.record, keep)
    sizes = sized(whole, job.every, 1, footprint.cost(job), memory, job.batched)
    one = {name: values[point : point + 1] for name, values in points.items()}
    in_tasks(job, one, gathered, *sizes, None, None, lambda _: None)
    return gathered


def results(gathered: PartialResults, record: Any) -> Any:
    """The content of a full results, in the structure and the types of one record's shapes."""
    shapes, tree = jax.tree.flatten(record)
    if gathered.final is not None:
        return jax.tree.unflatten(tree, map(typed, gathered.values, shapes)), gathered.final, None
    means, variances = [], []
    with np.errstate(over="ignore"):
        for mean, total, shape in zip(gathered.means, gathered.totals, shapes, strict=True):
            means.append(mean.astype(averaged_type(shape.dtype)))
            variances.append(
                (total / max(gathered.whole.seeds - 1, 1)).astype(means[-1].real.dtype)
            )
    return None, None, (jax.tree.unflatten(tree, means), jax.tree.unflatten(tree, variances))


def typed(values: np.ndarray, shape: Any) -> Any:
    """The values, as random keys if `shape` is that of keys."""
    if not is_key(shape):
        return values
    generators = []  # JAX tells the generator only of an array, and tracing supplies one
    jax.eval_shape(lambda key: generators.append(jax.random.key_impl(key)), shape)
    return jax.random.wrap_key_data(jax.device_put(values), impl=generators[0])


def _perform(
    job: Job, points: dict[str, Any], task: Task, pending: Any, capacity: Capacity, mesh: Any
) -> Any:
    """A task's states and records, of shape (seeds, points, ...), with padding on the points."""
    count = 1 if mesh is None else mesh.size
    # A task that a checkpoint hands over may have been cut for more capacity.
    width, batch = max(capacity.points, len(task.points)), max(capacity.seeds, len(task.seeds))
    columns = np.minimum(np.arange(width), len(task.points) - 1)
    rows, live = seats(len(task.seeds), batch + -batch % count, count)

    tile = {name: values[task.points.start + columns] for name, values in points.items()}
    shared = tile, np.int32(len(task.points)), np.int32(len(task.steps))
    shared = devices.place(shared, mesh, by_seed=False)
    if pending is None:
        keys = job.keys((task.seeds.start + rows).astype(np.uint32))
        states = kernel.start(job, shared[0], devices.place(keys, mesh, by_seed=True), mesh)
    else:
        states = jax.tree.map(lambda leaf: leaf[np.ix_(rows, columns)], pending)
        states = jax.device_put(states) if mesh is None else states
        states = devices.place(states, mesh, by_seed=True)
    flags = devices.place(live, mesh, by_seed=True)
    states, history = kernel.advance(job, shared, states, flags, mesh)
    return devices.fetch_used(states, history, live, 2, -(-len(task.steps) // job.every) + 1)
