"""Sorting runs into groups that share compiled code."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.listings import Program
from jaxals._matrices import Matrix
from jaxals._run import started
from jaxals._study.runs import Parts, Run
from jaxals._tools.pytree import Tree, static
from jaxals._tools.user_code import Closure
from jaxals.methods._state import State
from jaxals.sketches import System

Capacities = list[tuple[int, ...]]  # the `capacity` of each matrix in a system

_LIKE = 2  # matrices whose storage is within this factor are padded to one size


def structure(tree: Tree) -> tuple[Any, ...]:
    """All of a pytree for which code is compiled."""
    leaves, shape = jax.tree.flatten(tree)
    return (
        shape,
        hash(shape),
        *((a.shape, a.dtype) if hasattr(a, "dtype") else type(a) for a in leaves),
    )


@dataclasses.dataclass
class Sorter:
    """Remembers the sizes to which it has padded, so that later runs get the same."""

    key: jax.Array
    sizes: dict[Hashable, list[tuple[Capacities, Capacities]]] = dataclasses.field(
        default_factory=dict
    )

    def groups(self, runs: list[Run]) -> dict[Hashable, list[Run]]:
        """The runs by structure, with their matrices padded and their closures opened."""
        systems = {id(run.parts.system): run.parts.system for run in runs}
        capacities = {known: self._capacities(system) for known, system in systems.items()}
        padded: dict[int, System] = {}
        groups: dict[Hashable, list[Run]] = {}
        for number, parts in runs:
            known = id(parts.system)
            if known not in padded:
                padded[known] = _padded(parts.system, capacities[known])
            parts = parts._replace(system=padded[known])
            if _is_closure(parts.record):
                parts = parts._replace(record=_opened(parts, self.key))
            groups.setdefault(structure(parts), []).append(Run(number, parts))
        return groups

    def _capacities(self, system: System) -> Capacities:
        """The capacities of the systems like this one. The list grows in place as more are seen."""
        matrices = [a for a in jax.tree.leaves(system, _is_matrix) if _is_matrix(a) and a.capacity]
        own = [matrix.capacity for matrix in matrices]
        if not own:
            return own
        known = self.sizes.setdefault((type(system), *(a.shape for a in matrices)), [])
        for first, most in known:
            if all(
                1 / _LIKE <= (a[0] + 1) / (b[0] + 1) <= _LIKE
                for a, b in zip(own, first, strict=True)
            ):
                most[:] = [tuple(map(max, a, b)) for a, b in zip(own, most, strict=True)]
                return most
        known.append((list(own), own))
        return own


def _is_matrix(node: Tree) -> bool:
    return isinstance(node, Matrix)


def _padded(system: System, capacities: Capacities) -> System:
    if not capacities:
        return system
    each = iter(capacities)
    return jax.tree.map(
        lambda a: a.with_capacity(next(each)) if _is_matrix(a) and a.capacity else a,
        system,
        is_leaf=_is_matrix,
    )


class _Opened(Closure):
    """A record whose leaves are the arrays that it closed over."""

    output: Any = static()

    def __call__(self, system: System, state: State) -> Tree:
        return jax.tree.unflatten(self.output, self.evaluate(system, state))


def _is_closure(record: Tree) -> bool:
    """Whether a record may be a function that each call of `setup` makes anew."""
    if not isinstance(record, jax.tree_util.Partial):
        return False
    return "<" in getattr(record.func, "__qualname__", "<")


@jax.jit
def first_state(parts: Parts, key: jax.Array) -> State:
    """A run's state at step 0."""
    return started(parts.method, parts.system, key, x0=parts.x0, z0=parts.z0)


def _opened(parts: Parts, key: jax.Array) -> Tree:
    record, state = parts.record, first_state.eval_shape(parts._replace(record=None), key)
    assert record is not None
    traced, shapes = jax.make_jaxpr(
        lambda *given: jax.tree.map(jnp.asarray, record(*given)), return_shape=True
    )(parts.system, state)
    program = Program(traced.jaxpr, "")
    if "callback" in program.text:
        return record  # what a callback does cannot be compared
    constants = [a if isinstance(a, jax.Array) else np.asarray(a) for a in traced.consts]
    return _Opened(constants, program, jax.tree.structure(shapes))
