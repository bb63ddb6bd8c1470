"""Cutting a batch into tasks that fit in memory and take about a second."""

from typing import NamedTuple

import numpy as np

_TASK_BYTES = 2**33  # what one task reads on each device
_POINTS = 64  # more grid points together than this no longer fit in cache
_SPARE_BYTES = 2**24  # so much may go on padding, which lets other sizes share a compiled program
_SEEDS, _RECORDS = 32, 128  # the capacity that a task has at least, if memory allows
_READINGS = 16  # the least number of times that the clock is read along a run


class Extent(NamedTuple):
    """Numbers of grid points, seeds and steps."""

    points: int
    seeds: int
    steps: int


class Cost(NamedTuple):
    """The bytes that one trajectory needs.

    Attributes:
        held: For as long as its task lasts.
        scratch: Only while it is the one that is stepping.
        recorded: For each record.
        read: What a step reads: a rough measure of its time.
    """

    held: int
    scratch: int
    recorded: int
    read: int


class Capacity(NamedTuple):
    """The grid points, seeds and records for which a task is compiled. The rest is padding."""

    points: int
    seeds: int
    records: int


class Task(NamedTuple):
    """Some grid points, some seeds, and some of their steps."""

    points: range
    seeds: range
    steps: range

    def share(self, whole: Extent) -> float:
        """The fraction of the sweep that is done when this task is."""
        along = self.steps.stop / whole.steps if whole.steps else 1
        seeds = self.seeds.start + len(self.seeds) * along
        return (self.points.start + len(self.points) * seeds / whole.seeds) / whole.points


def following(last: Task | None, whole: Extent, part: Extent, every: int) -> Task | None:
    """The next task, of at most `part`, or None at the end. Steps run fastest, points slowest.

    `last` may have been cut to another `part`, as when a checkpoint moves to other devices.
    """

    def cut(axis: int, start: int) -> range:
        return range(start, min(start + part[axis], whole[axis]))

    def steps(start: int) -> range:
        # A task spans whole intervals between records, or lies within one.
        if part.steps >= every and start % every == 0:
            return cut(2, start)
        return cut(2, start)[: every - start % every]

    if last is None:
        return Task(cut(0, 0), cut(1, 0), steps(0))
    if last.steps.stop < whole.steps:
        return last._replace(steps=steps(last.steps.stop))
    if last.seeds.stop < whole.seeds:
        return Task(last.points, cut(1, last.seeds.stop), steps(0))
    if last.points.stop < whole.points:
        return Task(cut(0, last.points.stop), cut(1, 0), steps(0))
    return None


def sized(
    whole: Extent, every: int, devices: int, cost: Cost, memory: float, batched: bool | None
) -> tuple[Extent, Capacity]:
    """The most of each extent in one task, and its capacity: at least one trajectory a device.

    The capacity ignores the steps, and is the same for many numbers of grid points and of seeds.
    Seeds that are `batched` get less of it, since their padding takes steps too.
    """
    (points, seeds, steps), (held, scratch, recorded, read) = whole, cost
    memory, seeds = memory / devices, -(-seeds // devices)
    most = max(1, int(min(_POINTS, memory // (2 * (held + scratch + recorded)))))
    points = _even(points, most)
    width = min(most, _rounded(points))

    free, spare = memory / width - scratch, _SPARE_BYTES // width
    each = held + recorded * (_RECORDS + 2)
    batch = _rounded(seeds) if batched else max(_rounded(seeds), min(_SEEDS, spare // each))
    batch = max(1, int(min(batch, free // each)))
    records = max(_RECORDS, spare // batch // max(1, recorded))
    records = max(1, int(min(records, (free / batch - held) // max(1, recorded) - 1)))

    in_time = _TASK_BYTES // (width * read * (batch if batched else 1))
    most = min(records * every, in_time) if recorded else in_time
    if steps <= most:
        length = max(steps, 1)
    elif most < every:
        length = _even(every, most)
    else:
        length = _even(-(-steps // every), most // every) * every
    seeds = _even(seeds, batch if batched else min(batch, in_time // length))
    return Extent(points, seeds * devices, length), Capacity(width, batch * devices, records)


def seats(count: int, capacity: int, devices: int) -> tuple[np.ndarray, np.ndarray]:
    """Spreads `count` runs evenly over the devices, in a batch of `capacity`.

    Returns the run in each place, where padding repeats one, and whether the place is its own.
    """
    ends = np.arange(devices + 1) * count // devices
    rows = ends[:-1, None] + np.arange(capacity // devices)
    return np.minimum(rows, count - 1).ravel(), (rows < ends[1:, None]).ravel()


def timed(part: Extent, capacity: Capacity, steps: int, every: int) -> tuple[Extent, Capacity]:
    """Shorter tasks, so that the clock is read along a run. They need space for fewer records."""
    records = capacity.records
    records = -(-records // _READINGS) if records > _READINGS**2 else records
    longest = every * max(1, min(records, steps // every // _READINGS))
    return part._replace(steps=min(part.steps, longest)), capacity._replace(records=records)


def _even(total: int, most: float) -> int:
    """The size, at most `most` but at least 1, that cuts `total` into the fewest equal parts."""
    parts = -(-total // max(1, int(most)))
    return max(1, -(-total // max(parts, 1)))


def _rounded(count: int) -> int:
    """One of 1, 4, 8, 16, 24, 32, 48, 64, 96, ... that is at least `count`."""
    power = 1 << (count - 1).bit_length()
    return 1 if count == 1 else power // 4 * 3 if 16 < count <= power // 4 * 3 else max(4, power)
