"""Checks and conversions of the arguments that the generators share."""

import os
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.pytree import is_key

_ENTRY_BYTES = 48  # of a sparse matrix: a value, two indices, and their copies on the way to CSR
_STREAMS = ("matrix", "solution", "noise", "target")

Seed = int | jax.Array  # an integer for NumPy's generator, or a key for JAX's


class _KeyedStream:
    """The draws of a NumPy generator that the problems use, from a JAX key."""

    def __init__(self, key: jax.Array) -> None:
        self.key = key

    def _next(self) -> jax.Array:
        self.key, fresh = jax.random.split(self.key)
        return fresh

    def standard_normal(self, size: int | tuple[int, ...]) -> jax.Array:
        return jax.random.normal(self._next(), np.broadcast_shapes(size))

    def uniform(self, low: float, high: float, size: tuple[int, ...]) -> jax.Array:
        return jax.random.uniform(self._next(), size, minval=low, maxval=high)

    def choice(self, values: list[float], size: int) -> jax.Array:
        return jax.random.choice(self._next(), jnp.array(values), (size,))


Stream = np.random.Generator | _KeyedStream


def stream(seed: Seed, purpose: Literal["matrix", "solution", "noise", "target"]) -> Stream:
    """A generator for one purpose, independent of the others and of a run with the same seed."""
    place = _STREAMS.index(purpose)
    if is_key(seed) or (getattr(seed, "dtype", None) == np.uint32 and np.shape(seed) == (2,)):
        # A sweep folds small numbers into its key, so these count down from the top.
        return _KeyedStream(jax.random.fold_in(checks.key(seed), np.uint32(2**32 - 1 - place)))
    if is_traced(seed):
        raise TypeError("under jit or vmap, seed must be a key such as jax.random.key(seed).")
    return np.random.default_rng(
        np.random.SeedSequence(checks.integer("seed", seed, least=0), spawn_key=(place,))
    )


def library(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def finite(name: str, values: Any, *, allow_complex: bool = False) -> Any:
    """The argument as a finite array in double precision."""
    array = checks.numbers(name, values)
    array = array if is_traced(array) else np.asarray(array)
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} must be an array of real numbers, found dtype {array.dtype}.")
    checks.magnitude(name, array)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def inexact(dtype: DTypeLike | None) -> np.dtype:
    """The dtype to cast to; None is JAX's default float at the time of the call."""
    found = np.dtype(jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype)
    if found.kind not in "fc":
        raise TypeError(f"dtype must be a NumPy floating or complex type, found {found}.")
    return found


def require_memory(arguments: str, size: int = 0, *, entries: int = 0) -> None:
    """Refuses `size` bytes and so many sparse `entries`, if the machine has no room for them."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf
        memory = 2**40
    if size + _ENTRY_BYTES * entries > memory:
        raise ValueError(
            f"A problem with {arguments} is too large for {memory / 1e9:.0f} GB of memory. "
            "Choose a smaller size."
        )
