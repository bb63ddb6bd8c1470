"""A user's functions and classes, which may read values that JAX does not see as arguments."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.jaxprs import ClosedJaxpr
from jaxals._backend.listings import Program, digest_of, portable
from jaxals._backend.meshes import retyped
from jaxals._backend.tracing import is_traced
from jaxals._tools.pytree import PyTree, Tree, is_built_in, static

Result = TypeVar("Result")


def has_user_code(node: Tree) -> bool:
    """Tells whether a pytree holds a function, or a class, that the package does not define."""
    return _has_foreign_node(jax.tree.structure(node))


def _has_foreign_node(structure: jax.tree_util.PyTreeDef) -> bool:
    if (node := structure.node_data()) is None:
        return False
    known = node[0] in (tuple, list, dict, type(None)) or is_built_in(node[0])
    return not known or any(map(_has_foreign_node, structure.children()))


def fingerprint(function: Callable[..., Tree], *arguments: Tree) -> Hashable:
    """What function(*arguments) computes now, if the arguments hold a user's code; else None.

    `jit` knows a function by its identity, and so keeps the globals and closures that it first saw.
    With this as a static argument, it compiles again when one of them has changed.
    """
    if not has_user_code(arguments) or jax.config.values["jax_disable_jit"]:
        return None
    now = _frozen(function, *arguments)
    return object() if is_traced(now.constants) else now.fingerprint()


def listing(function: Callable[..., Tree], *arguments: Tree) -> list[Any]:
    """What function(*arguments) computes, as texts and arrays that are alike in every process."""
    traced, shapes = _traced(function, *arguments)
    # An input is known by its name, so one that the code does not read makes no difference.
    outputs, inputs = (
        [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
        for tree in (shapes, arguments)
    )
    return outputs + portable(traced, inputs)


def frozen(function: Callable[..., Tree], *arguments: Tree) -> Callable[..., Tree]:
    """A function that is a pytree, as it is now, for arguments of these shapes.

    One with a callback, whose work cannot be traced, stays as it is.
    """
    now = _frozen(lambda f, *given: jax.tree.map(jnp.asarray, f(*given)), function, *arguments)
    if "callback" in now.program.text:
        return function
    constants = [a if isinstance(a, jax.Array) else np.asarray(a) for a in now.constants]
    return now.replace(constants=constants, bound=jax.tree.leaves(function))


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` of the function, with one more argument, `code`, for a `fingerprint`."""

    def keyed(*arguments: Tree, code: Hashable) -> Result:
        return function(*arguments)

    keyed.__name__ = function.__name__
    return jax.jit(keyed, static_argnames="code")


class Closure(PyTree):
    """A traced function, with the arrays that it closed over as its leaves.

    So derivatives reach them, and two closures that differ only in them share one compile.
    """

    constants: list[Any]  # JAX or NumPy arrays
    program: Program = static()

    def evaluate(self, *arguments: Tree) -> list[jax.Array]:
        """The leaves of its result."""
        return retyped(self.program.jaxpr, self.constants, *jax.tree.leaves(arguments))


class Frozen(Closure):
    """A function that no longer reads any variable. `bound` holds its first arguments."""

    bound: list[jax.typing.ArrayLike]
    output: jax.tree_util.PyTreeDef = static()

    def __call__(self, *arguments: Tree) -> Tree:
        return jax.tree.unflatten(self.output, self.evaluate(self.bound, *arguments))

    def fingerprint(self) -> Hashable:
        """Digests of its operations and of its values."""
        arrays = [*self.constants, *jax.tree.leaves(self.bound)]
        return repr(self.program), *(
            digest_of(a) if getattr(a, "is_fully_addressable", True) else id(a) for a in arrays
        )


def _traced(function: Callable[..., Tree], *arguments: Tree) -> tuple[ClosedJaxpr, Tree]:
    # A new lambda each time, since JAX remembers what it traced of a function.
    return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)


def _frozen(function: Callable[..., Tree], *arguments: Tree) -> Frozen:
    traced, shapes = _traced(function, *arguments)
    return Frozen(traced.consts, Program(traced.jaxpr, ""), [], jax.tree.structure(shapes))
