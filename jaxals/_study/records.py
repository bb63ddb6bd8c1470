"""A user's record as the operations and the arrays that it has at one moment."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._archive import on_host
from jaxals._backend.listings import Program
from jaxals._run import Record
from jaxals._study.trees import structure
from jaxals._tools.pytree import Tree, static
from jaxals._tools.user_code import Closure
from jaxals.methods._state import State
from jaxals.sketches import System


class TracedRecord(Closure):
    """A record whose leaves are its own and the arrays that it closed over.

    It no longer reads any variable, and records that differ only in their arrays share a compile.
    """

    bound: list[jax.typing.ArrayLike]
    output: jax.tree_util.PyTreeDef = static()

    def __call__(self, system: System, state: State) -> Tree:
        return jax.tree.unflatten(self.output, self.evaluate(self.bound, system, state))

    def equals(self, other: Record | None) -> bool:
        """Whether another has the same operations and the same values."""
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        return structure(self) == structure(other) and all(
            on_host(a).tobytes() == on_host(b).tobytes() for a, b in pairs
        )


def traced(record: Record, system: System, state: State) -> Record:
    """The record as it is now. One with a callback, which cannot be compared, stays as it is."""
    found, shapes = jax.make_jaxpr(
        lambda record, *given: jax.tree.map(jnp.asarray, record(*given)), return_shape=True
    )(record, system, state)
    program = Program(found.jaxpr, "")
    if "callback" in program.text:
        return record
    constants = [a if isinstance(a, jax.Array) else np.asarray(a) for a in found.consts]
    return TracedRecord(constants, program, jax.tree.leaves(record), jax.tree.structure(shapes))
