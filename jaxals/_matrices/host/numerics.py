"""NumPy routines that the host's matrices share."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

THREADS = min(8, os.cpu_count() or 1)


def double(dtype: Any) -> np.dtype:
    """The type in which the host computes with data of this type."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def norms(V: np.ndarray) -> np.ndarray:
    """The norm of each column, also where its squares overflow or underflow."""
    parts = (V.real, V.imag) if V.dtype.kind == "c" else (V,)
    found = np.sqrt(sum(np.einsum("ij,ij->j", part, part) for part in parts))
    if found.size == 1 and 1e-140 < found[0] < 1e140:
        return found
    doubtful = ~((found > 1e-140) & (found < 1e140))
    if doubtful.any() and (entries := abs(V[:, doubtful])).any():
        top = entries.max(axis=0)
        unit = np.where((top > 0) & np.isfinite(top), top, 1)
        found[doubtful] = unit * np.sqrt(((entries / unit) ** 2).sum(axis=0))
    return found


def in_threads(work: Callable[[int], T], count: int) -> list[T]:
    """`work(0)`, `work(1)` and so on, side by side. NumPy and SciPy release the GIL."""

    def quietly(place: int) -> T:
        with np.errstate(all="ignore"):
            return work(place)

    if count == 1:
        return [work(0)]
    with concurrent.futures.ThreadPoolExecutor(min(count, THREADS) - 1 or 1) as threads:
        others = [threads.submit(quietly, place) for place in range(1, count)]
        return [work(0), *(other.result() for other in others)]


def add_transposing(total: np.ndarray, term: np.ndarray) -> None:
    """Adds an array in C order to one in Fortran order, in pieces that stay in cache."""
    for first in range(0, len(term), 64):
        total[first : first + 64] += np.asfortranarray(term[first : first + 64])
