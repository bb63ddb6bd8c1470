"""A user's real function, traced together with its gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.listings import Program
from jaxals._tools.pytree import Tree
from jaxals._tools.user_code import Closure


class Function(Closure):
    """A real function of x and of any further arguments, with its gradient in x."""

    def __call__(self, x: jax.Array, *others: Tree) -> jax.Array:
        return self.with_gradient(x, *others)[0]

    def with_gradient(self, x: jax.Array, *others: Tree) -> tuple[jax.Array, jax.Array]:
        """The value and the gradient."""
        value, gradient = self.evaluate(x, others)
        return value, gradient


def traced(name: str, f: Callable[..., Tree], x: jax.ShapeDtypeStruct, *others: Tree) -> Function:
    """Traces f on arguments of these shapes, and refuses it unless it returns one real number."""
    arguments = str(jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", (x, *others)))
    if isinstance(f, Function):
        if f.program.arguments != arguments:
            raise ValueError(
                f"{name} was traced for the arguments {f.program.arguments}, and now has "
                f"{arguments}; build the system anew"
            )
        return f
    if not callable(f):
        raise TypeError(f"{name} must be a function, got {type(f).__name__}")
    known_as = getattr(f, "__name__", "<lambda>")
    name = name if known_as in ("<lambda>", name) else f"{name} ({known_as})"

    def checked(x: jax.Array, *others: Tree) -> jax.Array:
        value = f(x, *others)
        if not isinstance(value, jax.Array | np.ndarray | np.generic | float):
            raise TypeError(f"{name} must return one number, got {type(value).__name__}")
        if jnp.shape(value) != ():
            raise ValueError(f"{name} must return one number, got shape {jnp.shape(value)}")
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            raise TypeError(f"{name} must return a real number, got {jnp.result_type(value)}")
        return jnp.asarray(value, x.dtype)

    def with_gradient(x: jax.Array, *others: Tree) -> tuple[jax.Array, jax.Array]:
        # Inside `shard_map`, the gradient at an x that does not vary is summed over the devices.
        x = jax.lax.pcast(x, tuple(jax.sharding.get_abstract_mesh().manual_axes), to="varying")
        return jax.value_and_grad(checked)(x, *others)

    try:
        closed = jax.make_jaxpr(with_gradient)(x, *others)
    except Exception as error:
        error.add_note(f"jaxals was differentiating {name} at arguments of the shapes {arguments}")
        raise
    return Function([jnp.array(c) for c in closed.consts], Program(closed.jaxpr, arguments))
