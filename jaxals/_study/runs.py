"""Calling `setup`, and checking what it returns."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals._backend import meshes
from jaxals._executor.options import Options
from jaxals._results.axes import Axis
from jaxals._run import Iteration, Record, check_run, checked_record, code_of, started
from jaxals._tools.pytree import Tree
from jaxals.methods._fit import checked_start
from jaxals.methods._state import State
from jaxals.sketches._system import System, check_system

_started = jax.jit(started)  # for its shapes, which `jit` remembers


class Parts(NamedTuple):
    """All that one run is made of, as a pytree."""

    method: Iteration
    system: System
    record: Record | None
    x0: jax.Array | None
    z0: jax.Array | None

    def code(self) -> Hashable:
        """The fingerprint of a user's code in the method and the system."""
        return code_of(self.method, self.system, x0=self.x0, z0=self.z0)

    def state_shapes(self, key: jax.Array) -> State:
        """The shapes of a state."""
        return _started.eval_shape(self.method, self.system, key, x0=self.x0, z0=self.z0)


def structure(tree: Tree) -> tuple[object, ...]:
    """All of a pytree for which code is compiled. Only its hash tells some classes apart."""
    leaves, shape = jax.tree.flatten(tree)
    types = ((a.shape, a.dtype) if hasattr(a, "dtype") else type(a) for a in leaves)
    return shape, hash(shape), *types


def identity_of(leaf: jax.typing.ArrayLike) -> object:
    """What two leaves have in common if they are one array, or equal numbers."""
    return id(leaf) if hasattr(leaf, "dtype") else (type(leaf), leaf)


class Experiment(NamedTuple):
    """What a study was asked to run."""

    setup: Callable[..., Tree]
    axes: dict[str, Axis]
    options: Options
    x0: Tree
    z0: Tree
    shortcuts: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """(*grid, seeds)."""
        return *(len(axis.items) for axis in self.axes.values()), self.options.seeds

    def where(self, number: int) -> str:
        """A run's point and seed, in words."""
        *places, seed = np.unravel_index(number, self.shape)
        pairs = zip(self.axes.items(), places, strict=True)
        point = [f"{name}={axis.labels.tolist()[place]!r}" for (name, axis), place in pairs]
        return ", ".join([*point, f"seed={seed}"])

    @contextlib.contextmanager
    def naming(self, number: int) -> Iterator[None]:
        """Adds to any error which run it came from."""
        try:
            yield
        except Exception as error:
            error.add_note(f"This is the run at {self.where(number)}.")
            raise

    def parts(self, number: int) -> Parts:
        """Sets up the run at this place of the flattened result, in which seeds go fastest."""
        *places, seed = np.unravel_index(number, self.shape)
        pairs = zip(self.axes.items(), places, strict=True)
        try:
            made = self.setup(int(seed), **{name: axis.items[k] for (name, axis), k in pairs})
            return self._checked(made)
        except Exception as error:
            raise RuntimeError(
                f"setup failed at {self.where(number)}: {type(error).__name__}: {error}"
            ) from error

    def _checked(self, made: Any) -> Parts:
        if not isinstance(made, tuple | list) or len(made) not in (3, 4):
            found = f"{len(made)} items" if type(made) in (tuple, list) else type(made).__name__
            raise TypeError(f"setup must return (method, system, record), got {found}")
        method, system, record, x0 = (*made, self.x0)[:4]
        check_system(system)
        check_run(method, system := system.with_tables())
        record = checked_record(record, self.options.steps, self.options.every)
        start = checked_start(method, system, x0, self.z0)
        return meshes.replicated(Parts(method, system, record, *start))
