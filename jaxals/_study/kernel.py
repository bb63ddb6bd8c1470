"""The compiled part of a study: a batch of runs, each with leaves of its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxals._sweep.kernel import Job, as_words, divided, mapped
from jaxals._tools.pytree import PyTree, Tree, static
from jaxals.methods._state import State

Leaves = list[jax.Array | None]


class Common(PyTree):
    """What the jobs of a batch share: their structure, and the leaves that are not None here."""

    leaves: Leaves
    structure: Any = static()
    # Structures that differ only in a user's `register_dataclass` are equal; their hashes are not.
    classes: int = static()
    side_by_side: bool = static()

    def each(self, function: Callable[[Job, Tree], Tree], given: tuple[Leaves, Tree]) -> Tree:
        """Maps over the runs, given their other leaves and one more argument, both stacked."""

        def one(given: tuple[Leaves, Tree]) -> Tree:
            leaves = (a if b is None else b for a, b in zip(self.leaves, given[0], strict=True))
            return function(jax.tree.unflatten(self.structure, leaves), given[1])

        return mapped(one, given, len(jax.tree.leaves(given[1])[0]), self.side_by_side)


@functools.partial(jax.jit, static_argnames="mesh")
def start(common: Common, own: Leaves, seeds: jax.Array, mesh: Any) -> State:
    """The first states."""
    return _divided(lambda job, seed: as_words(job.first({}, seed)), mesh, common, (own, seeds))


@functools.partial(jax.jit, static_argnames=("steps", "mesh"))
def advance(common: Common, own: Leaves, states: State, steps: int, mesh: Any) -> Tree:
    """The states after `steps` more steps, and the records from the present step on."""

    def one(job: Job, state: State) -> tuple[State, Tree]:
        # A task within an interval may end on a record, so it looks at its end.
        return job.replace(every=min(job.every, steps) or 1).trajectory(state, steps)

    return _divided(one, mesh, common, (own, states))


def _divided(function: Callable[[Job, Tree], Tree], mesh: Any, common: Common, given: Tree) -> Tree:
    return divided(lambda common, _, given: common.each(function, given), mesh)(common, (), given)
