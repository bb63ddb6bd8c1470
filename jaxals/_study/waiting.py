"""The runs that have been set up, kept as they were when `setup` returned."""

import collections
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxals._run import Record
from jaxals._study.padding import Padding
from jaxals._study.runs import Parts, identity_of, structure
from jaxals._tools.pytree import Tree, nbytes
from jaxals._tools.user_code import Frozen, frozen, has_user_code
from jaxals.sketches import System


class Run(NamedTuple):
    """A run's place in the flattened result, its parts, and a digest of them if one is needed."""

    number: int
    parts: Parts
    mark: str


class Waiting:
    """The runs that are set up and not yet performed.

    A later call of `setup` may overwrite what a run reads, so that is copied or traced at once.

    Attributes:
        runs: Each run, with its record as `setup` returned it.
        held: The bytes of all runs but the first, whose system the rest may share.
    """

    def __init__(self, key: jax.Array) -> None:
        self._key, self._padding = key, Padding()
        self._clear()

    def _clear(self) -> None:
        self.runs: list[tuple[Run, Record | None]] = []
        self.held = 0
        self._code: dict[tuple[Hashable, Hashable], Parts] = {}  # by structure and fingerprint
        self._counted: set[int] = set()
        self._copies: dict[Hashable, np.ndarray] = {}
        self._systems: dict[Hashable, System] = {}  # one object for all that hold the same arrays

    def add(self, run: Run) -> None:
        """Takes in a run that `setup` has just returned."""
        parts = self._with_frozen(run.parts, run.parts.record)
        if has_user_code(parts[:2]):
            self._code[structure(parts[:2]), parts.code()] = parts
        if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(parts)):
            parts = jax.tree.map(self._copied, parts)
        leaves, shape = jax.tree.flatten(parts.system)
        system = self._systems.setdefault((shape, *map(identity_of, leaves)), parts.system)
        fresh = {id(a): a for a in jax.tree.leaves(parts) if id(a) not in self._counted}
        self._counted |= fresh.keys()
        self.held += nbytes(fresh) if self.runs else 0
        self.runs.append((run._replace(parts=parts._replace(system=system)), run.parts.record))

    def take(self) -> dict[Hashable, list[Run]]:
        """Hands over the runs by structure, with their sparse matrices padded."""
        # Code that differs each time it is traced, as by NumPy's random numbers, cannot be checked.
        if any(then != parts.code() == parts.code() for (_, then), parts in self._code.items()):
            raise ValueError(
                "a function in the method or the system reads a variable that setup has since "
                "changed; make it a field, or bind it with jax.tree_util.Partial"
            )
        systems = list(self._systems.values())
        padded = dict(zip(map(id, systems), self._padding.padded(systems), strict=True))
        groups: dict[Hashable, list[Run]] = collections.defaultdict(list)
        for run, record in self.runs:
            parts = self._moved(run.parts, record, padded[id(run.parts.system)])
            groups[structure(parts)].append(run._replace(parts=parts))
        self._clear()
        return groups

    def _with_frozen(self, parts: Parts, record: Record | None) -> Parts:
        if record is None or not has_user_code(record):
            return parts
        return parts._replace(record=frozen(record, parts.system, parts.state_shapes(self._key)))

    def _moved(self, parts: Parts, record: Record | None, padded: System) -> Parts:
        """The run on its padded system, for whose shapes a frozen record must be traced again.

        If the record no longer computes what it did, the run stays as it was.
        """
        moved = parts._replace(system=padded)
        if padded is parts.system or not isinstance(parts.record, Frozen):
            return moved
        now = self._with_frozen(parts, record).record
        unchanged = isinstance(now, Frozen) and now.fingerprint() == parts.record.fingerprint()
        return self._with_frozen(moved, record) if unchanged else parts

    def _copied(self, leaf: Tree) -> Tree:
        """A copy of a NumPy array: the same copy for as long as the array is unchanged."""
        if not isinstance(leaf, np.ndarray):
            return leaf
        place = leaf.ctypes.data, leaf.shape, leaf.dtype
        if place not in self._copies or not np.array_equal(self._copies[place], leaf):
            self._copies[place] = leaf.copy()
        return self._copies[place]
