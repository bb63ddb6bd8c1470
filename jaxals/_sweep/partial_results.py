"""The results that a sweep has gathered so far."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._run import first_failure
from jaxals._sweep.tasks import Extent, Task
from jaxals._tools.pytree import is_key
from jaxals.methods._state import State


@dataclasses.dataclass
class PartialResults:
    """The results up to the task `last`, as NumPy arrays with the grid flattened.

    Attributes:
        values: The leaves of the records, each of shape (points, seeds, records, ...).
        means: With keep="moments", in place of `values`: their running means over seeds,
        totals: and the sums of squared deviations from those.
        final: The last states, of shape (points, seeds, ...), or None.
        pending: The states, of shape (seeds, points, ...), that the next task continues, or None.
        failed: The last state of one run that went wrong, or None.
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
    _entry: Any = None

    @classmethod
    def empty(
        cls, whole: Extent, every: int, state: State, record: Any, keep: str
    ) -> "PartialResults":
        """Makes capacity for the results, given the shapes of one state and one record."""
        points, seeds, records = whole.points, whole.seeds, whole.steps // every + 1
        leaves = [
            jax.eval_shape(jax.random.key_data, leaf) if is_key(leaf) else leaf
            for leaf in jax.tree.leaves(record)
        ]
        if keep == "all":
            values = [np.zeros((points, seeds, records, *a.shape), a.dtype) for a in leaves]
            final = jax.tree.map(lambda a: np.zeros((points, seeds, *a.shape), a.dtype), state)
            return cls(whole, every, values, [], [], final)
        means = [
            np.zeros((points, records, *a.shape), complex if jnp.iscomplexobj(a) else float)
            for a in leaves
        ]
        return cls(whole, every, [], means, [np.zeros(mean.shape) for mean in means], None)

    def enter(self, task: Task, states: State, history: Any) -> None:
        """Takes in a task's states and records, of shape (seeds, points, ...) with any padding.

        An interruption at any moment leaves the results as it was, or lets `settle` finish.
        """
        points, seeds = (slice(part.start, part.stop) for part in (task.points, task.seeds))
        # The task's first record is new only at step 0, and its last only if one is due there.
        skip = int(task.steps.start > 0)
        first, stop = task.steps.start // self.every + skip, task.steps.stop // self.every + 1
        records = slice(first, stop)

        states, history = jax.tree.map(
            lambda leaf: leaf[: len(task.seeds), : len(task.points)], (states, history)
        )
        parts = [
            a.swapaxes(0, 1)[:, :, skip:][:, :, : stop - first] for a in jax.tree.leaves(history)
        ]
        writes: list[tuple[np.ndarray, np.ndarray]] = []
        for kept, part in zip(self.values, parts, strict=False):
            writes.append((kept[points, seeds, records], part))
        for mean, total, part in zip(self.means, self.totals, parts, strict=False):
            old = mean[points, records], total[points, records]
            writes += zip(old, _merged(*old, task.seeds.start, part), strict=True)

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
