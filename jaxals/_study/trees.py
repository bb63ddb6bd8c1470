"""Comparing the pytrees of runs, and joining them."""

import collections
import dataclasses
import operator
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxals._executor.execution import stack
from jaxals._executor.partial_results import like, typed
from jaxals._tools.pytree import Tree, nbytes
from jaxals.methods._state import State

_LARGE = 2**18  # the bytes from which an array is worth a batch of its own, to spare copying it


def structure(tree: Tree) -> tuple[object, ...]:
    """All of a pytree for which code is compiled."""
    leaves, shape = jax.tree.flatten(tree)
    types = ((a.shape, a.dtype) if hasattr(a, "dtype") else type(a) for a in leaves)
    return shape, hash(shape), *types


def identity_of(leaf: jax.typing.ArrayLike) -> object:
    """What two leaves have in common if they are one array, or equal numbers."""
    return id(leaf) if hasattr(leaf, "dtype") else (type(leaf), leaf)


def sharing(trees: list[Tree]) -> tuple[list[list[int]], list[bool]]:
    """Sets of trees that hold the same large arrays, and for each leaf whether a set shares it."""
    rows = [jax.tree.leaves(tree) for tree in trees]
    marks = [[identity_of(leaf) for leaf in row] for row in rows]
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


def joined(rows: Sequence[list[np.ndarray]], shapes: list[Tree], grid: tuple[int, ...]) -> Tree:
    """One tree with the axes `grid` in front, from each run's leaves and the shapes of its tree.

    Of states that differ in structure, the fields that are alike are kept.
    """
    return _joined([*map(like, shapes, rows)], shapes, grid)


def _joined(trees: list[Tree], shapes: list[Tree], grid: tuple[int, ...]) -> Tree:
    def column(shape: jax.ShapeDtypeStruct, *leaves: jax.Array) -> jax.Array:
        return jax.device_put(typed(stack(*leaves).reshape(grid + leaves[0].shape), shape))

    def part(take: Callable[[State], Tree]) -> Tree:
        return _joined([*map(take, trees)], [*map(take, shapes)], grid)

    kinds = {id(each): each for each in shapes}.values()
    if len(set(map(structure, kinds))) == 1:
        return jax.tree.map(column, shapes[0], *trees)
    if not all(isinstance(each, State) for each in kinds):
        return None
    names = [field.name for field in dataclasses.fields(State) if field.name != "memory"]
    common = sorted(set.intersection(*(set(each.memory) for each in kinds)))
    memory = {name: part(lambda state, name=name: state.memory[name]) for name in common}  # type: ignore[misc]
    return State(**{name: part(operator.attrgetter(name)) for name in names}, memory=memory)
