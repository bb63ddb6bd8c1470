"""The tables of the small systems that `setup` builds, many in one compiled call."""

import collections
import dataclasses
import operator
from collections.abc import Hashable, Iterable

import jax
import numpy as np

from jaxals._executor.execution import stack
from jaxals._study.trees import structure
from jaxals._tools import blas, loops
from jaxals.sketches._system import System, Tables, has_put_off_tables, tabulate

_TOGETHER = 32


class TableShapes(dict[Hashable, Tables]):
    """The shapes of the tables, for each structure of a system."""

    def given_to(self, system: System) -> System:
        """The system with its tables, or with their shapes if it has put off working them out."""
        if not has_put_off_tables(system):
            return system.with_tables()
        bare = dataclasses.replace(system, sketch_tables=None)
        if (known := structure(bare)) not in self:
            self[known] = tabulate.eval_shape(bare)
        return dataclasses.replace(bare, sketch_tables=self[known])


def lacks_tables(system: System) -> bool:
    """Whether a system has only the shapes of its tables."""
    return isinstance(getattr(system.sketch_tables, "total", None), jax.ShapeDtypeStruct)


def with_all_tables(given: Iterable[System]) -> dict[int, System]:
    """Each system by its `id`, with tables in place of their shapes."""
    found, groups = {id(system): system for system in given}, collections.defaultdict(list)
    for system in filter(lacks_tables, found.values()):
        groups[structure(system)].append(system)
    for group in groups.values():
        for first in range(0, len(group), _TOGETHER):
            systems = group[first : first + _TOGETHER]
            bare = [dataclasses.replace(system, sketch_tables=None) for system in systems]
            padded = jax.tree.map(stack, *bare, *bare[-1:] * (_TOGETHER - len(bare)))
            with blas.one_thread(bare[0].p > 1):
                tables = jax.device_get(_tabulate_each(padded, np.int32(len(bare))))
            for row, system in enumerate(systems):
                own = jax.tree.map(operator.itemgetter(row), tables)
                found[id(system)] = dataclasses.replace(system, sketch_tables=own)
    return found


@jax.jit
def _tabulate_each(systems: System, used: jax.Array) -> Tables:
    return loops.scan(lambda _, system: (None, tabulate(system)), None, systems, used)[1]
