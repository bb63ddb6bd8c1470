"""Array code that runs alike in NumPy and under a JAX trace."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._matrices.host import numerics
from jaxals._tools.arithmetic import squared

Array = Any  # a NumPy or a JAX array, as the caller chooses
Product = Callable[[Array], Array]
State = TypeVar("State")

_PROBES = 4


def namespace(V: Array) -> ModuleType:
    """NumPy or `jax.numpy`, whichever holds V."""
    return np if isinstance(V, np.ndarray) else jnp


def repeat(
    unfinished: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, but a Python loop for as long as the condition is not traced."""
    while not is_traced(going := unfinished(state)):
        if not going:
            return state
        state = step(state)
    return jax.lax.while_loop(unfinished, step, varying(state))


def term_sizes(times: Product, U: Array) -> Array:
    """About |A| U, for U >= 0, from products with A: random weights keep terms from cancelling."""
    xp, weights = namespace(U), np.random.default_rng(0).normal(size=(len(U), _PROBES, 1))
    weights = weights.astype(U.dtype)
    found = times((weights * U[:, None]).reshape(len(U), -1))
    probes = found.reshape(len(found), _PROBES, -1).swapaxes(0, 1)
    return functools.reduce(xp.maximum, map(abs, probes))


def norms(V: Array) -> Array:
    """The norm of each column, also where its squares overflow or underflow."""
    if isinstance(V, np.ndarray):
        return numerics.norms(V)
    unit = unit_scale(jnp.abs(V).max(axis=0))
    return jnp.sqrt(squared(V * unit.astype(V.dtype)).sum(axis=0)) / unit


def unit_scale(size: jax.Array) -> jax.Array:
    """A power of two that brings `size` near 1. Multiplying by it rounds nothing."""
    limits, size = jnp.finfo(size.dtype), jax.lax.stop_gradient(size)
    size = jnp.where(size > 0, jnp.clip(size, 16 * limits.tiny, limits.max / 16), 1)
    bits = jax.lax.bitcast_convert_type(size, f"uint{limits.bits}")
    return 1 / jax.lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, size.dtype)


def positive(sizes: Array) -> Array:
    """Norms to divide by: each zero becomes the largest, or 1."""
    return namespace(sizes).where(sizes > 0, sizes, sizes.max() + (sizes.max() == 0))


def spread(sizes: Array) -> Array:
    """The ratio of the largest norm to the smallest that is not zero."""
    sizes = positive(sizes)
    return sizes.max() / sizes.min()
