"""Checks and conversions of the arguments that the generators share."""

import math
import numbers
import os
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxals._tools.checks import integer

SPARSE_ENTRY_BYTES = 48  # values, two indices and the copies made on the way to CSR

_STREAMS = ("matrix", "solution", "noise", "target")


def stream(
    seed: int, purpose: Literal["matrix", "solution", "noise", "target"]
) -> np.random.Generator:
    """A generator independent of the other purposes', and of `default_rng(seed)`."""
    key = (_STREAMS.index(purpose),)
    return np.random.default_rng(
        np.random.SeedSequence(integer("seed", seed, least=0), spawn_key=key)
    )


def number(name: str, value: Any, least: float = 0.0) -> float:
    """The argument as a finite float, no smaller than `least`."""
    real = isinstance(value, numbers.Real) or np.asarray(value).dtype.kind in "iuf"
    if np.ndim(value) or not real:
        raise TypeError(f"{name} must be a real number, found {value!r}.")
    if not least <= value < math.inf:
        raise ValueError(f"{name} must be finite and at least {least:g}, found {value}.")
    return float(value)


def finite(name: str, values: Any, *, allow_complex: bool = False) -> np.ndarray:
    """The argument as a finite array in double precision."""
    array = np.asarray(values)
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        wanted = "numbers" if allow_complex else "real numbers"
        raise TypeError(f"{name} must be an array of {wanted}, found dtype {array.dtype}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Remove or replace those entries.")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def inexact(dtype: DTypeLike | None) -> np.dtype:
    """The dtype to cast to; None is JAX's default float at the time of the call."""
    found = np.dtype(jax.dtypes.canonicalize_dtype(float) if dtype is None else dtype)
    if found.kind not in "fc":
        raise TypeError(f"dtype must be a NumPy floating or complex type, found {found}.")
    return found


def require_memory(arguments: str, size: int) -> None:
    """Refuse, before anything is allocated, a problem of more bytes than the machine has."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf
        memory = 2**40
    if size > memory:
        raise ValueError(
            f"A problem with {arguments} is too large for {memory / 1e9:.0f} GB of memory. "
            "Choose a smaller size."
        )
