"""Calling `setup`, and checking what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxals._backend import meshes
from jaxals._backend.tracing import is_traced
from jaxals._results.axes import Axis
from jaxals._run import Iteration, check_run, checked_record
from jaxals._tools.pytree import Tree
from jaxals.methods._fit import checked_start
from jaxals.sketches import System


class Parts(NamedTuple):
    """All that one run is made of, as a pytree."""

    method: Iteration
    system: System
    record: Callable[..., Tree] | None
    x0: Tree
    z0: Tree


class Run(NamedTuple):
    """A run's place in the flattened result, in which seeds go fastest, and its parts."""

    number: int
    parts: Parts


class Experiment(NamedTuple):
    """What a study was asked to run."""

    setup: Callable[..., Tree]
    axes: dict[str, Axis]
    seeds: int
    steps: int
    every: int
    x0: Tree
    z0: Tree

    @property
    def shape(self) -> tuple[int, ...]:
        """(*grid, seeds)."""
        return *(len(axis.items) for axis in self.axes.values()), self.seeds

    def where(self, number: int) -> str:
        """A run's point and seed, in words."""
        *places, seed = np.unravel_index(number, self.shape)
        pairs = zip(self.axes.items(), places, strict=True)
        point = [f"{name}={axis.labels.tolist()[place]!r}" for (name, axis), place in pairs]
        return ", ".join([*point, f"seed={seed}"])

    def run(self, number: int) -> Run:
        """Sets up one run."""
        *places, seed = np.unravel_index(number, self.shape)
        pairs = zip(self.axes.items(), places, strict=True)
        try:
            made = self.setup(int(seed), **{name: axis.items[k] for (name, axis), k in pairs})
            return Run(number, self._checked(made))
        except Exception as error:
            raise RuntimeError(
                f"setup failed at {self.where(number)}: {type(error).__name__}: {error}"
            ) from error

    def _checked(self, made: Any) -> Parts:
        if not isinstance(made, tuple | list) or len(made) not in (3, 4):
            found = f"{len(made)} items" if type(made) in (tuple, list) else type(made).__name__
            raise TypeError(f"setup must return (method, system, record), got {found}")
        method, system, record, x0 = (*made, self.x0)[:4]
        if system is None:
            raise TypeError("system must come from jaxals.sketches, got None")
        check_run(method, system)
        record = checked_record(record, self.steps, self.every)
        start = checked_start(method, system, x0, self.z0)
        parts = Parts(method, system.with_tables(), record, *start)
        if is_traced(parts):
            raise TypeError("study cannot run under jit, vmap or grad; use sweep or run there")
        return meshes.replicated(parts)
