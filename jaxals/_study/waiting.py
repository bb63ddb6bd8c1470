"""The runs that have been set up, and wait to be sorted into groups that share compiled code."""

import collections
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxals._matrices import Matrix
from jaxals._run import Record, code_of
from jaxals._study.records import TracedRecord, traced
from jaxals._study.runs import Parts
from jaxals._study.tables import lacks_tables, with_all_tables
from jaxals._study.trees import identity_of, structure
from jaxals._tools.pytree import Tree, nbytes
from jaxals._tools.user_code import is_present
from jaxals.sketches import System

Capacities = list[tuple[int, ...]]  # the `capacity` of each matrix in a system
Sizes = dict[Hashable, list[tuple[Capacities, Capacities]]]  # the first and the most of like ones

_LIKE = 2  # matrices whose storage is within this factor are padded to one size


class Run(NamedTuple):
    """A run's place in the flattened result, its parts, and a digest of them if one is needed."""

    number: int
    parts: Parts
    mark: str


class Waiting:
    """Runs as they were when `setup` returned, whatever a later call overwrites.

    Attributes:
        held: The bytes of all runs but the first, whose system the rest may share.
    """

    def __init__(self, key: jax.Array) -> None:
        self.key = key
        self._sizes: Sizes = {}  # so that later sparse matrices are padded like earlier ones
        self._code: dict[Hashable, Hashable] = {}  # a user's code in each structure, as first seen
        self._clear()

    def _clear(self) -> None:
        self.held = 0
        self._with_code: dict[Hashable, Parts] = {}
        self.runs: list[tuple[Run, Record | None]] = []
        self._copies: dict[Hashable, np.ndarray] = {}
        self._systems: dict[Hashable, System] = {}
        self._seen: set[int] = set()

    def add(self, run: Run) -> None:
        """Takes in a run that `setup` has just returned."""
        parts, record = run.parts, run.parts.record
        if is_present(record):
            parts = self._with_traced(record, parts)
        if is_present(parts[:2]):
            self._with_code[known := structure(parts[:2])] = parts
            if known not in self._code:
                self._code[known] = code_of(parts.method, parts.system)
        if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(parts)):
            parts = jax.tree.map(self._copied, parts)
        leaves, shape = jax.tree.flatten(parts.system)
        known = shape, *map(identity_of, leaves)
        if known not in self._systems and lacks_tables(parts.system):
            self._seen -= set(map(id, jax.tree.leaves(parts.system.sketch_tables)))  # yet to come
        parts = parts._replace(system=self._systems.setdefault(known, parts.system))
        fresh = {id(leaf): leaf for leaf in jax.tree.leaves(parts) if id(leaf) not in self._seen}
        self._seen |= fresh.keys()
        self.held += nbytes(fresh) if self.runs else 0
        self.runs.append((run._replace(parts=parts), record))

    def take(self) -> dict[Hashable, list[Run]]:
        """Hands over the runs by structure, with their matrices padded and their tables made."""
        for known, parts in self._with_code.items():
            if code_of(parts.method, parts.system) != self._code[known]:
                raise ValueError(
                    "a function in the method or the system reads a variable that setup has since "
                    "changed; make it a field, or bind it with jax.tree_util.Partial"
                )
        capacities = [(system, self._capacities(system)) for system in self._systems.values()]
        padded = {id(system): _padded(system, most) for system, most in capacities}
        runs = [
            run._replace(parts=self._moved(run.parts, record, padded[id(run.parts.system)]))
            for run, record in self.runs
        ]
        systems = with_all_tables(run.parts.system for run in runs)
        groups = collections.defaultdict(list)
        for run in runs:
            parts = run.parts._replace(system=systems[id(run.parts.system)])
            groups[structure(parts)].append(run._replace(parts=parts))
        self._clear()
        return groups

    def _with_traced(self, record: Record | None, parts: Parts) -> Parts:
        assert record is not None
        return parts._replace(record=traced(record, parts.system, parts.state_shapes(self.key)))

    def _copied(self, leaf: Tree) -> Tree:
        """A copy of a NumPy array: the same copy for as long as the array is unchanged."""
        if not isinstance(leaf, np.ndarray):
            return leaf
        place = leaf.ctypes.data, leaf.shape, leaf.dtype
        if place not in self._copies or not np.array_equal(self._copies[place], leaf):
            self._copies[place] = leaf.copy()
        return self._copies[place]

    def _moved(self, parts: Parts, record: Record | None, padded: System) -> Parts:
        """The run on its padded system, unless the record has changed since it was traced."""
        moved = parts._replace(system=padded)
        if padded is parts.system or not isinstance(parts.record, TracedRecord):
            return moved
        if not parts.record.equals(self._with_traced(record, parts).record):
            return parts
        return self._with_traced(record, moved)

    def _capacities(self, system: System) -> Capacities:
        """The capacities of the systems like this one. The list grows in place as more are seen."""
        matrices = _sparse_matrices(system)
        own = [matrix.capacity for matrix in matrices]
        known = self._sizes.setdefault((type(system), *(a.shape for a in matrices)), [])
        for first, most in known:
            ratios = ((a[0] + 1) / (b[0] + 1) for a, b in zip(own, first, strict=True))
            if all(1 / _LIKE <= ratio <= _LIKE for ratio in ratios):
                most[:] = [tuple(map(max, a, b)) for a, b in zip(own, most, strict=True)]
                return most
        known.append((list(own), own))
        return own


def _is_sparse(node: Tree) -> bool:
    return isinstance(node, Matrix) and bool(node.capacity)


def _sparse_matrices(system: System) -> list[Matrix]:
    return [node for node in jax.tree.leaves(system, _is_sparse) if _is_sparse(node)]


def _padded(system: System, capacities: Capacities) -> System:
    if not capacities:
        return system
    each = iter(capacities)
    return jax.tree.map(
        lambda a: a.with_capacity(next(each)) if _is_sparse(a) else a, system, is_leaf=_is_sparse
    )
