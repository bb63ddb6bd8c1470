"""The compiled part of a study: a batch of runs, each with leaves of its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxals._sweep.kernel import Job, as_words, divided, mapped
from jaxals._tools.loops import Count
from jaxals._tools.pytree import PyTree, Tree, static
from jaxals.methods._state import State

Leaves = list[jax.Array | None]


class Common(PyTree):
    """What the jobs of a batch share: their structure, and the leaves that are not None here."""

    leaves: Leaves
    structure: Any = static()
    # Structures that differ only in a user's `register_dataclass` are equal; their hashes are not.
    classes: int = static()
    batched: bool | None = static()

    def each(
        self, function: Callable[[Job, Tree], Tree], given: tuple[Leaves, Tree], used: Count
    ) -> Tree:
        """Maps over the `used` runs, given their other leaves and one more argument, stacked."""

        def one(given: tuple[Leaves, Tree]) -> Tree:
            leaves = (a if b is None else b for a, b in zip(self.leaves, given[0], strict=True))
            return function(jax.tree.unflatten(self.structure, leaves), given[1])

        return mapped(one, given, used, self.batched)


@functools.partial(jax.jit, static_argnames="mesh")
def start(common: Common, own: Leaves, keys: jax.Array, mesh: Any) -> State:
    """The first states."""

    def on_device(common: Common, _: Tree, given: Tree) -> State:
        return common.each(lambda job, key: as_words(job.first({}, key)), given, None)

    return divided(on_device, mesh)(common, (), (own, keys))


@functools.partial(jax.jit, static_argnames="mesh")
def advance(common: Common, steps: jax.Array, own: Tree, mesh: Any) -> Tree:
    """The states after `steps` more steps, and the records from the present step on.

    `own` holds the runs' other leaves, their states, and flags on those that are not padding.
    """

    def on_device(common: Common, steps: jax.Array, own: Tree) -> Tree:
        used = own[2].sum(dtype=jnp.int32)
        return common.each(lambda job, state: job.trajectory(state, steps), own[:2], used)

    return divided(on_device, mesh)(common, steps, own)
