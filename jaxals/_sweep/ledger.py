"""A sweep's work as a list of tasks, and the results gathered so far."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals._methods import State

_TASK_BYTES = 2**33  # what one task reads on each device: about a second, between two reports
_LANES = 64  # more grid points side by side than this no longer fit in cache


class Task(NamedTuple):
    """Some grid points, some seeds, and some of their steps."""

    points: range
    seeds: range
    steps: range


class Partition(NamedTuple):
    """The sweep's extent in grid points, seeds and steps, and the most of each in one task."""

    whole: tuple[int, int, int]
    part: tuple[int, int, int]

    def tasks(self) -> list[Task]:
        """Every task, with the steps of one block of trajectories in a row."""
        cuts = [
            [range(first, min(first + part, whole)) for first in range(0, max(whole, 1), part)]
            for whole, part in zip(self.whole, self.part, strict=True)
        ]
        return [Task(*task) for task in itertools.product(*cuts)]


def partition(
    whole: tuple[int, int, int],
    every: int,
    devices: int,
    sizes: tuple[int, int, int],
    memory: float,
) -> Partition:
    """Cuts a sweep into tasks that fit in `memory` and take about a second.

    `sizes` are the bytes that one trajectory holds, records each time, and reads at each step.
    """
    (points, seeds, steps), (held, recorded, read) = whole, sizes
    each = memory / devices
    lanes = _even(points, min(_LANES, each // (2 * held)))
    most = min((each / lanes - held) // recorded * every, _TASK_BYTES // (lanes * read))
    length = steps if steps <= most else _even(-(-steps // every), most // every) * every
    trajectories = min(
        each // (held + recorded * (length // every + 1)), _TASK_BYTES // (read * max(length, 1))
    )
    batch = _even(-(-seeds // devices), trajectories // lanes) * devices
    return Partition(whole, (lanes, batch, max(length, 1)))


def _even(total: int, most: float) -> int:
    """The size, at most `most` but at least 1, that cuts `total` into the fewest equal parts."""
    parts = -(-total // max(1, int(most)))
    return max(1, -(-total // max(parts, 1)))


@dataclasses.dataclass
class Ledger:
    """The results of the first `done` tasks, as NumPy arrays with the grid flattened.

    Attributes:
        values: The records, of shape (points, seeds, records, ...), or None.
        final: The last states, of shape (points, seeds, ...), or None.
        moments: The running mean and sum of squared deviations over seeds, or None.
        pending: The states of the trajectories that the next task continues, or None.
    """

    partition: Partition
    every: int
    values: Any
    final: State | None
    moments: tuple[Any, Any] | None
    pending: State | None = None
    done: int = 0

    @classmethod
    def empty(
        cls, partition: Partition, every: int, state: Any, record: Any, keep: str
    ) -> "Ledger":
        """Makes room for the results, given the shapes of one state and one record."""
        points, seeds, steps = partition.whole
        records = steps // every + 1

        def zeros(tree: Any, leading: tuple[int, ...], dtype: Any = None) -> Any:
            return jax.tree.map(
                lambda a: np.zeros(leading + a.shape, np.result_type(a.dtype, dtype or a.dtype)),
                tree,
            )

        if keep == "all":
            values = zeros(record, (points, seeds, records))
            return cls(partition, every, values, zeros(state, (points, seeds)), None)
        mean = zeros(record, (points, records), np.float64)
        return cls(partition, every, None, None, (mean, jax.tree.map(lambda a: abs(a), mean)))

    def enter(self, task: Task, states: State, history: Any) -> None:
        """Takes in a task's states and records, of shape (seeds, points, ...) with any padding."""
        points, seeds = (slice(part.start, part.stop) for part in (task.points, task.seeds))
        repeated = int(task.steps.start > 0)  # the first record ended the task before
        first = task.steps.start // self.every + repeated

        def trimmed(leaf: np.ndarray) -> np.ndarray:
            return np.swapaxes(leaf[: len(task.seeds), : len(task.points)], 0, 1)

        parts = [trimmed(leaf)[:, :, repeated:] for leaf in jax.tree.leaves(history)]
        records = slice(first, task.steps.stop // self.every + 1)
        for whole, part in zip(jax.tree.leaves(self.values), parts, strict=False):
            whole[points, seeds, records] = part
        if self.moments is not None:
            means, totals = map(jax.tree.leaves, self.moments)
            for mean, total, part in zip(means, totals, parts, strict=True):
                _merge(mean[points, records], total[points, records], task.seeds.start, part)
        finished = task.steps.stop == self.partition.whole[2]
        if finished and self.final is not None:
            for whole, leaf in zip(*map(jax.tree.leaves, (self.final, states)), strict=True):
                whole[points, seeds] = trimmed(leaf)
        self.pending = None if finished else states
        self.done += 1


def _merge(mean: np.ndarray, total: np.ndarray, count: int, part: np.ndarray) -> None:
    """Takes more seeds into running moments of `count` seeds, in place (Chan, Golub and LeVeque)."""
    more = part.shape[1]
    with np.errstate(invalid="ignore", over="ignore"):  # a run that diverged is reported by itself
        own = part.mean(axis=1, dtype=mean.dtype)
        total += (abs(part - own[:, None]) ** 2).sum(axis=1)
        total += abs(own - mean) ** 2 * (count * more / (count + more))
        mean += (own - mean) * (more / (count + more))
