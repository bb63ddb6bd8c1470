"""Cutting a sweep into tasks that fit in memory and take about a second."""

from typing import NamedTuple

_TASK_BYTES = 2**33  # what one task reads on each device
_LANES = 64  # more grid points side by side than this no longer fit in cache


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


def largest_part(whole: Extent, every: int, devices: int, cost: Cost, memory: float) -> Extent:
    """The most of each extent in one task. It is never less than one trajectory a device."""
    (points, seeds, steps), (held, scratch, recorded, read) = whole, cost
    lanes = _even(points, min(_LANES, memory / devices // (2 * (held + scratch + recorded))))
    room = memory / devices - lanes * scratch

    in_time = _TASK_BYTES // (lanes * read)
    records = max(1, (room / lanes - held) // recorded - 1) if recorded else steps
    most = min(records * every, in_time)
    if steps <= most:
        length = max(steps, 1)
    elif most < every:
        length = _even(every, most)
    else:
        length = _even(-(-steps // every), most // every) * every

    trajectories = min(
        room // (held + recorded * (length // every + 2)), _TASK_BYTES // (read * length)
    )
    return Extent(lanes, _even(-(-seeds // devices), trajectories // lanes) * devices, length)


def in_whole_intervals(part: Extent, every: int) -> Extent:
    """The part with tasks that start on a record, where a run can tell whether it has stopped."""
    return part._replace(steps=max(part.steps, every))


def _even(total: int, most: float) -> int:
    """The size, at most `most` but at least 1, that cuts `total` into the fewest equal parts."""
    parts = -(-total // max(1, int(most)))
    return max(1, -(-total // max(parts, 1)))
