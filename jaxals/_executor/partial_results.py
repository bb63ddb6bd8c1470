"""The results that a batch has gathered so far."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._executor.devices import typed
from jaxals._executor.footprint import Footprint
from jaxals._executor.tasks import Extent, Task
from jaxals._results.result import averaged_type
from jaxals._run import first_failure
from jaxals._tools.pytree import Tree, is_key, like
from jaxals.methods._state import State

_RESULTS, _STATES = ("values", "means", "totals"), ("final", "pending", "failed")


@dataclasses.dataclass
class PartialResults:
    """The results up to the task `last`, as NumPy arrays: the grid is flat, and keys are words.

    Attributes:
        values: The leaves of the records, each of shape (points, seeds, records, ...).
        means: With keep="moments", in place of `values`: their running means over seeds,
        totals: and the sums of squared deviations from those.
        final: The last states, of shape (points, seeds, ...), or None.
        pending: The states, of shape (seeds, points, ...), that the next task continues, or None.
        failed: The last state of one run that went wrong, or None.
        seconds: For a timed batch, which has one point: the time that each seed had taken at each
            record, and last at the present step.
    """

    whole: Extent
    every: int
    values: list[np.ndarray]
    means: list[np.ndarray]
    totals: list[np.ndarray]
    final: State | None
    pending: State | None = None
    failed: State | None = None
    last: Task | None = None
    seconds: np.ndarray | None = None
    _entry: Any = None

    @classmethod
    def empty(
        cls, whole: Extent, every: int, shapes: Footprint, keep: str = "all", timed: bool = False
    ) -> Self:
        """Makes space for the results."""
        (points, seeds, steps), (state, record) = whole, jax.tree.map(_as_words, shapes[:2])
        records, leaves = 0 if record is None else steps // every + 1, jax.tree.leaves(record)
        if keep == "all":
            values = [np.zeros((points, seeds, records, *a.shape), a.dtype) for a in leaves]
            final = jax.tree.map(lambda a: np.zeros((points, seeds, *a.shape), a.dtype), state)
            seconds = np.zeros((seeds, records + 1)) if timed else None
            return cls(whole, every, values, [], [], final, seconds=seconds)
        means = [
            np.zeros((points, records, *a.shape), complex if jnp.iscomplexobj(a) else float)
            for a in leaves
        ]
        return cls(whole, every, [], means, [np.zeros(mean.shape) for mean in means], None)

    def enter(
        self,
        task: Task,
        states: State | None,
        history: list[np.ndarray],
        seconds: np.ndarray | None,
    ) -> None:
        """Takes in a task's states and records, of shape (seeds, points, ...), and its seconds.

        An interruption at any moment leaves the results as they were, or lets `settle` finish.
        """
        points, seeds = (slice(part.start, part.stop) for part in (task.points, task.seeds))
        # The task's first record is new only at step 0, and its last only if one is due there.
        skip = int(task.steps.start > 0)
        first, stop = task.steps.start // self.every + skip, task.steps.stop // self.every + 1
        records, new = slice(first, stop), slice(skip, skip + stop - first)

        parts = [leaf.swapaxes(0, 1)[:, :, new] for leaf in history]
        writes: list[tuple[np.ndarray, np.ndarray]] = []
        for kept, part in zip(self.values, parts, strict=False):
            writes.append((kept[points, seeds, records], part))
        for mean, total, part in zip(self.means, self.totals, parts, strict=False):
            old = mean[points, records], total[points, records]
            writes += zip(old, _merged(*old, task.seeds.start, part), strict=True)
        if self.seconds is not None and seconds is not None:
            clock = self.seconds[seeds, -1:] + seconds
            writes.append((self.seconds[seeds, :-1][:, records], clock[:, :-1][:, new]))
            writes.append((self.seconds[seeds, -1], clock[:, -1]))

        finished = task.steps.stop == self.whole.steps
        if finished:
            for kept, leaf in zip(*map(jax.tree.leaves, (self.final, states)), strict=False):
                writes.append((kept[points, seeds], leaf.swapaxes(0, 1)))
        failed = self.failed or (first_failure(states, 2) if finished else None)
        self._entry = writes, None if finished else states, failed, task
        self.settle()

    def settle(self) -> None:
        """Completes an entry. It only assigns, so doing it twice does no harm."""
        if self._entry is not None:
            writes, self.pending, self.failed, self.last = self._entry
            for target, value in writes:
                target[...] = value
            self._entry = None

    def share(self) -> float:
        """The fraction that is done."""
        return 0.0 if self.last is None else self.last.share(self.whole)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tree]]:
        """The fields of a checkpoint's header, and its arrays."""
        assert self.last is not None
        last = {axis: [part.start, part.stop] for axis, part in self.last._asdict().items()}
        content = {name: getattr(self, name) for name in _RESULTS + _STATES}
        for name in _STATES:  # a state of the user's own class would come back in another order
            if content[name] is not None and type(content[name]) is not State:
                content[name] = jax.tree.leaves(content[name])
        return {"last": last}, content

    def restore(self, state: State, header: dict[str, Any], content: dict[str, Tree]) -> bool:
        """Takes in what `saved` gave, and tells whether its arrays have the shapes of these."""
        ours, theirs = (
            [(a.shape, a.dtype) for a in jax.tree.leaves([each[n] for n in (*_RESULTS, "final")])]
            for each in (vars(self), content)
        )
        if ours == theirs:
            self.values, self.means, self.totals = (content[name] for name in _RESULTS)
            states = (jax.tree.leaves(content[name]) for name in _STATES)
            self.final, self.pending, self.failed = (like(state, a) if a else None for a in states)
            self.last = Task(*(range(*header["last"][axis]) for axis in Task._fields))
        return ours == theirs

    def finished(self, footprint: Footprint, grid: tuple[int, ...]) -> tuple[Tree, Tree, Tree]:
        """The values, the last states and the moments, on the device and in the grid's shape."""

        def shaped(shapes: Tree, leaves: list[np.ndarray]) -> Tree:
            arrays = like(shapes, (leaf.reshape(grid + leaf.shape[1:]) for leaf in leaves))
            return jax.device_put(jax.tree.map(typed, arrays, shapes))

        state, record, _ = footprint
        if self.final is not None:
            return shaped(record, self.values), shaped(state, jax.tree.leaves(self.final)), None
        means, variances = [], []
        with np.errstate(over="ignore"):
            for mean, total, shape in zip(
                self.means, self.totals, jax.tree.leaves(record), strict=True
            ):
                means.append(mean.astype(averaged_type(shape.dtype)))
                variance = total / max(self.whole.seeds - 1, 1)
                variances.append(variance.astype(means[-1].real.dtype))
        return None, None, (shaped(record, means), shaped(record, variances))


def _as_words(shape: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(jax.random.key_data, shape) if is_key(shape) else shape


def _merged(mean: np.ndarray, total: np.ndarray, count: int, part: np.ndarray) -> Any:
    """The moments of `count` seeds and some more, by the rule of Chan, Golub and LeVeque."""
    more = part.shape[1]
    with np.errstate(invalid="ignore", over="ignore"):  # a run that diverged is reported by itself
        own = part.mean(axis=1, dtype=mean.dtype)
        total = total + (abs(part - own[:, None]) ** 2).sum(axis=1)
        if count:
            total += abs(own - mean) ** 2 * (count * more / (count + more))
        moved = mean + (own - mean) * (more / (count + more))
        return np.where(np.isfinite(mean), moved, mean + own), total
