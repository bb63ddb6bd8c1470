"""Padding sparse matrices of like size to one capacity, so that their runs share a compile."""

from collections.abc import Hashable

import jax

from jaxals._matrices import Matrix
from jaxals._tools.pytree import Tree
from jaxals.sketches import System

_LIKE = 2  # matrices are alike if their numbers of entries are within this factor


class Padding:
    """Remembers the capacities that it has given, so that later matrices get the same."""

    def __init__(self) -> None:
        # For each place in a family: the entries of the first matrix of each set, and its capacity.
        self._sets: dict[Hashable, dict[int, tuple[int, ...]]] = {}

    def padded(self, systems: list[System]) -> list[System]:
        """The systems, each as the same object if it has no sparse matrix."""
        found = [jax.tree.flatten(system, _is_sparse) for system in systems]
        for system, (leaves, _) in zip(systems, found, strict=True):
            self._capacities(system, leaves)  # every matrix is counted before any is padded
        results = []
        for system, (leaves, structure) in zip(systems, found, strict=True):
            for place, capacity in (capacities := self._capacities(system, leaves)).items():
                leaves[place] = leaves[place].with_capacity(capacity)
            results.append(jax.tree.unflatten(structure, leaves) if capacities else system)
        return results

    def _capacities(self, system: System, leaves: list[Tree]) -> dict[int, tuple[int, ...]]:
        """The capacity of each sparse matrix's set, once that has grown to hold the matrix."""
        found = {}
        for place, A in ((place, A) for place, A in enumerate(leaves) if _is_sparse(A)):
            sets, own = self._sets.setdefault((type(system), place, A.shape), {}), A.capacity[0] + 1
            first = next((first for first in sets if 1 / _LIKE <= own / first <= _LIKE), own)
            found[place] = sets[first] = tuple(map(max, A.capacity, sets.get(first, A.capacity)))
        return found


def _is_sparse(node: Tree) -> bool:
    return isinstance(node, Matrix) and bool(node.capacity)
