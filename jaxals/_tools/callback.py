"""Calling NumPy code from traced code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback


def call_on_host(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """Calls a function of NumPy pytrees, once for each lane of a `vmap`.

    What it returns is broadcast and cast to the shapes and types in `results`. It must not call
    JAX, nor keep its arguments.
    """
    leaves, tree = jax.tree.flatten(arguments)
    wanted = jax.tree.leaves(results)
    result_tree: Any = jax.tree.structure(results)

    def call(*given: Any) -> list[np.ndarray]:
        found = result_tree.flatten_up_to(
            function(*jax.tree.unflatten(tree, map(np.asarray, given)))
        )
        with np.errstate(all="ignore"):
            pairs = zip(found, wanted, strict=True)
            return [np.broadcast_to(value, like.shape).astype(like.dtype) for value, like in pairs]

    def fill(_: Any, outputs: list[Any], *given: Any) -> None:
        for output, value in zip(outputs, call(*given), strict=True):
            np.asarray(output)[...] = value

    leaves = [jnp.asarray(leaf) for leaf in leaves]
    # `pure_callback` first copies its arguments into JAX, on the threads that are running it. With
    # few cores that can wait for ever, and outside a `jax.enable_x64()` context it rounds them.
    if jax.default_backend() == "cpu":
        found = buffer_callback(fill, wanted, vmap_method="sequential")(*leaves)
    else:
        found = jax.pure_callback(call, wanted, *leaves, vmap_method="sequential")
    return jax.tree.unflatten(result_tree, found)
