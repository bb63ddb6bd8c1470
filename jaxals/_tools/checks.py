"""Checks of arguments. Shapes are always checked; values wherever they are not traced."""

import contextlib
import operator
import os
import re
import sys
import warnings
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxals._backend.tracing import is_traced
from jaxals._tools import frames
from jaxals._tools.pytree import is_key


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the caller's own line, however deep in the package the cause was found."""
    level, frame, package = 2, sys._getframe(1), os.path.dirname(os.path.dirname(__file__))
    inside = package, contextlib.__file__  # a context that is used as a decorator adds a frame
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def integer(name: str, value: Any, *, least: int = 1) -> int:
    """Returns `value` as a Python integer of at least `least`."""
    if is_traced(value):
        raise TypeError(f"{name} fixes a shape, so it cannot be traced; make it static under jit")
    try:
        whole = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, got {whole}")
    return whole


def at_most(name: str, value: Any, most: int, meaning: str) -> int:
    """Returns `value` as an integer from 1 to `most`, whose `meaning` an error gives."""
    if (whole := integer(name, value)) > most:
        raise ValueError(f"{name} must be at most {most}, {meaning}, got {whole}")
    return whole


def scalar(name: str, value: Any, interval: str) -> Any:
    """Returns a real number in an interval written as in "(0, inf]".

    A concrete value becomes a Python float, so that its original type never causes a new compile.
    """
    found = numbers(name, value)
    if found.ndim != 0:
        raise ValueError(
            f"{name} must be one number, got shape {found.shape}; "
            "use jaxals.sweep or jax.vmap for several"
        )
    if jnp.issubdtype(found.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, got {found.dtype}")
    if is_traced(found):
        return found
    number = float(found)
    low, high = ends(interval)
    above = number > low if interval[0] == "(" else number >= low
    below = number < high if interval[-1] == ")" else number <= high
    if not (above and below):
        wanted = (
            f"be positive, in {interval}" if interval.startswith("(0,") else f"lie in {interval}"
        )
        raise ValueError(f"{name} must {wanted}, got {number}")
    return number


def ends(interval: str) -> tuple[float, float]:
    """The ends of an interval written as in "(0, inf]"."""
    if not (isinstance(interval, str) and re.fullmatch(r"[(\[][^,]+,[^,]+[)\]]", interval)):
        raise ValueError(f"a range must be text such as '[0, 1)' or '(0, inf)', got {interval!r}")
    low, high = interval[1:-1].split(",")
    return float(low), float(high)


def as_array(name: str, value: Any) -> Any:
    """Returns `value` as a NumPy or JAX array with no missing entry, without copying an array."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    if frames.is_frame(value):
        return frames.to_array(name, value)
    if any(np.ma.is_masked(v) for v in jax.tree.leaves(value) if isinstance(v, np.ndarray)):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length") from None


def numbers(name: str, value: Any) -> Any:
    """Returns `value` as an array of numbers."""
    found = as_array(name, value)
    if not (jnp.issubdtype(found.dtype, jnp.number) or found.dtype == bool):
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} of {found.dtype}")
    return found


def unframed(A: Any, b: Any) -> tuple[Any, Any]:
    """Returns A and b, with any data frame as an array, and warns if their row labels disagree."""
    if frames.are_shuffled(A, b):
        warn(
            "b has the row labels of A in another order, but rows are matched by position; "
            "to match them by label pass b.loc[A.index]"
        )
    A, b = (numbers(name, v) if frames.is_frame(v) else v for name, v in (("A", A), ("b", b)))
    return A, b


def magnitude(name: str, array: Any) -> float | None:
    """Refuses NaN and infinity, and returns the largest real or imaginary part (None if traced)."""
    if is_traced(array):
        return None
    if array.size == 0:
        return 0.0
    if isinstance(array, jax.Array) and len(array.devices()) == 1:
        array = np.asarray(array)  # a view on the CPU, and nothing to compile
    with jax.ensure_compile_time_eval():
        parts = (array.real, array.imag) if np.iscomplexobj(array) else (array,)
        ends = [float(end) for part in parts for end in (part.min(), part.max())]
    if not np.isfinite(ends).all():
        cause = "NaN" if np.isnan(ends).any() else "infinity"
        raise ValueError(f"{name} must be finite, but it holds {cause}")
    return max(map(abs, ends))


def cast(name: str, value: Any, dtype: Any) -> jax.Array:
    """Returns finite numbers as a JAX array of `dtype` that shares no memory with NumPy."""
    found = numbers(name, value)
    magnitude(name, found)
    if np.iscomplexobj(found) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex but A and b are real; make A or b complex")
    if isinstance(found, jax.Array):
        return found.astype(dtype)
    with np.errstate(over="ignore"):
        copy = np.array(found, dtype=dtype, order="C")
    if copy.dtype != found.dtype and not np.isfinite(copy).all():
        raise ValueError(f"{name} has entries too large for {copy.dtype}; scale it")
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def vector(name: str, value: Any, length: int, dtype: Any, reason: str) -> jax.Array:
    """Returns a vector or a column as a finite vector; `reason` says why it has that length."""
    found = numbers(name, value)
    if found.shape not in ((length,), (length, 1)):
        raise ValueError(f"{name} must have shape ({length},), {reason}, got shape {found.shape}")
    return cast(name, found if found.ndim == 1 else found[:, 0], dtype)


def key(value: Any) -> jax.Array:
    """Returns one JAX random key, typed or raw."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    typed = is_key(value)
    if typed and shape != ():
        raise ValueError(f"key must be one key, got shape {shape}; use jax.vmap for several")
    if dtype == np.uint32 and jax.config.values["jax_default_prng_impl"] != "threefry2x32":
        return key(jax.random.wrap_key_data(value))  # compiled code must know the generator
    if not typed and (dtype != np.uint32 or shape != (2,)):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {value!r}")
    return value if typed else jnp.asarray(value)


def like(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Checks an array that a user's code has computed, and gives it the precision of `dtype`."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"{name} must be an array of shape {shape}, got {type(value).__name__}")
    array = value if isinstance(value, jax.Array) else jnp.asarray(value)
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise ValueError(f"{name} must have shape {shape}, got shape {array.shape}") from None
    if array.dtype == dtype:
        return array
    if is_key(array) or not np.can_cast(array.dtype, dtype, "same_kind"):
        raise TypeError(f"{name} must be of {dtype}, which cannot hold this {array.dtype}")
    return array.astype(dtype)


def x64() -> bool:
    """Tells whether 64-bit types are on."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64
