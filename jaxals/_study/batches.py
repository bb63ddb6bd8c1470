"""Cutting the runs of one structure into batches, and stacking what they do not share."""

import collections
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._study.kernel import Common, Leaves
from jaxals._sweep.kernel import Job
from jaxals._sweep.tasks import Capacity, Extent, following
from jaxals._tools.pytree import Tree, is_key, nbytes

_LARGE = 2**18  # the bytes from which an array is worth a batch of its own, to spare copying it
_READINGS = 16  # the least number of times that the clock is read along a run


def _mark(leaf: Tree) -> Hashable:
    return id(leaf) if hasattr(leaf, "dtype") else leaf


def sharing(trees: list[Tree]) -> tuple[list[list[int]], list[bool]]:
    """Sets of trees that hold the same large arrays, and for each leaf whether a set shares it."""
    rows = [jax.tree.leaves(tree) for tree in trees]
    marks = [[_mark(leaf) for leaf in row] for row in rows]
    # Each set has its own batches. Splitting on a second array that varies would leave them tiny.
    large = sorted(range(len(rows[0])), key=lambda k: -nbytes(rows[0][k]))
    large = [k for k in large if nbytes(rows[0][k]) >= _LARGE]
    repeated = [k for k in large if 1 < len({row[k] for row in marks}) < len(rows)]
    sets = collections.defaultdict(list)
    for place, row in enumerate(marks):
        sets[row[repeated[0]] if repeated else None].append(place)
    shared = [
        all(marks[place][k] == marks[each[0]][k] for each in sets.values() for place in each)
        for k in range(len(rows[0]))
    ]
    return list(sets.values()), shared


def stacked(jobs: list[Job], shared: list[bool]) -> tuple[Common, Leaves]:
    """The leaves that the jobs share, as they are, and a stack of each of the others."""
    columns = list(zip(*map(jax.tree.leaves, jobs), strict=True))
    pairs = list(zip(columns, shared, strict=True))
    whole = [column[0] if alike else None for column, alike in pairs]
    structure = jax.tree.structure(jobs[0])
    common = Common(whole, structure, hash(structure), jobs[0].batched)
    return common, [None if alike else stack(*column) for column, alike in pairs]


def stack(*leaves: Tree) -> Tree:
    """Arrays or numbers along a new first axis. NumPy compiles nothing for their number."""
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack([np.asarray(a) for a in leaves])


class Plan(NamedTuple):
    """The runs and the steps of a task, its capacity, and which leaves are shared."""

    part: Extent
    capacity: Capacity
    shared: list[bool]

    def serves(self, other: "Plan") -> bool:
        """Whether this plan can stand in for another, and spare its compiling."""
        return all(b or not a for a, b in zip(self.shared, other.shared, strict=True))


def timed(part: Extent, capacity: Capacity, steps: int, every: int) -> tuple[Extent, Capacity]:
    """The part with tasks short enough to time a run along its way, and less capacity to clear."""
    records = (
        -(-capacity.records // _READINGS) if capacity.records > _READINGS**2 else capacity.records
    )
    longest = every * max(1, min(records, steps // every // _READINGS))
    return part._replace(steps=min(part.steps, longest)), capacity._replace(records=records)


def stretches(done: int | None, steps: int, part: Extent, every: int) -> list[range]:
    """The steps of each task of a batch that has taken `done` steps, or has not begun."""
    whole, found = Extent(1, 1, steps), []
    task = following(None, whole, part, every)
    if task and done is not None:
        task = following(task._replace(steps=range(done)), whole, part, every)
    while task:
        found.append(task.steps)
        task = following(task, whole, part, every)
    return found
