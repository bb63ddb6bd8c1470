"""Calling NumPy code from traced code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def call_on_host(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """`jax.pure_callback` with NumPy arguments, one call for each lane of a `vmap`.

    The callback runs on another thread, where a `jax.enable_x64()` context does not hold and JAX
    would round 64-bit values. So they cross as pairs of 32-bit words.
    """
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    given = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    wanted, result_tree = jax.tree.flatten(results)

    def call(*words: Any) -> list[np.ndarray]:
        found = function(*jax.tree.unflatten(tree, map(_from_words_on_host, words, given)))
        return list(map(_to_words_on_host, result_tree.flatten_up_to(found), wanted))

    shapes = [jax.eval_shape(_to_words, like) for like in wanted]
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in shapes]
    words = jax.pure_callback(call, shapes, *map(_to_words, leaves), vmap_method="sequential")
    return jax.tree.unflatten(result_tree, map(_from_words, words, wanted))


def _is_wide(dtype: Any) -> bool:
    return np.dtype(dtype).itemsize >= (16 if np.dtype(dtype).kind == "c" else 8)


def _to_words(array: jax.Array) -> jax.Array:
    if not _is_wide(array.dtype):
        return array
    parts = jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array
    return lax.bitcast_convert_type(parts, jnp.uint32).ravel()


def _from_words(words: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
    if not _is_wide(like.dtype):
        return words
    if like.dtype.kind != "c":
        return lax.bitcast_convert_type(words.reshape(*like.shape, 2), like.dtype)
    parts = lax.bitcast_convert_type(words.reshape(*like.shape, 2, 2), jnp.float64)
    return lax.complex(parts[..., 0], parts[..., 1])


def _to_words_on_host(value: Any, like: jax.ShapeDtypeStruct) -> np.ndarray:
    with np.errstate(all="ignore"):
        array = np.array(np.broadcast_to(value, like.shape), like.dtype, order="C")
    return array.ravel().view(np.uint32) if _is_wide(like.dtype) else array


def _from_words_on_host(words: Any, like: jax.ShapeDtypeStruct) -> np.ndarray:
    array = np.asarray(words)
    return array.view(like.dtype).reshape(like.shape) if _is_wide(like.dtype) else array
