"""A matrix that stays outside JAX, and the NumPy that reads it."""

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_BAND_BYTES = 2**23  # read at a time in a pass over all rows
_PIECE_BYTES = 2**20  # gathered at a time for a product, so that the copy never leaves the cache


@functools.cache
def _workers() -> tuple[concurrent.futures.Executor, int]:
    count = min(8, os.cpu_count() or 1)
    return concurrent.futures.ThreadPoolExecutor(count, "jaxals"), count


@dataclasses.dataclass(eq=False)
class Host:
    """A NumPy array, a memmap, or a function from row numbers to rows.

    X and Y hold one vector in each row. `error` keeps what the function raised, since JAX would
    bury it.
    """

    source: Any
    shape: tuple[int, int]
    dtype: np.dtype
    error: Exception | None = None

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """The rows with the given numbers."""
        if not callable(self.source):
            return np.asarray(self.source[indices], self.dtype)
        wanted = (len(indices), self.shape[1])
        if self.error is None:
            try:
                rows = np.asarray(self.source(np.array(indices)), self.dtype)
                if rows.shape != wanted:
                    raise ValueError(f"A must return rows of shape {wanted}, got {rows.shape}")
                return rows
            except Exception as error:
                self.error = error
        return np.full(wanted, np.nan, self.dtype)

    def band(self, part: slice) -> np.ndarray:
        """Consecutive rows. From an array of the right type they are a view."""
        if callable(self.source):
            return self.rows(np.arange(*part.indices(self.shape[0])))
        return np.asarray(self.source[part], self.dtype)

    def times(self, X: np.ndarray) -> np.ndarray:
        """A x."""
        return np.concatenate(list(self.by_bands(lambda _, band: band @ X.T))).T

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        """A'y."""
        return np.conj(sum(self.by_bands(lambda part, band: Y[:, part].conj() @ band)))

    def normal_matrix(self, scale: Any) -> np.ndarray:
        """(scale A)'(scale A)."""

        def term(_: slice, band: np.ndarray) -> np.ndarray:
            band = band if scale == 1 else scale * band
            return band.conj().T @ band

        return np.asarray(sum(self.by_bands(term)))

    def by_bands(self, function: Callable[[slice, np.ndarray], Any]) -> Iterator[Any]:
        """Yields `function(places, rows)` for each band of consecutive rows."""
        parts = self._cut(self.shape[0], _BAND_BYTES)
        for first in range(0, len(parts), 16):  # a few at a time, as each result may be large
            yield from self._shared(
                lambda part: function(part, self.band(part)), parts[first : first + 16]
            )

    def entries(self, indices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The given columns of the given rows."""
        if not callable(self.source):
            return np.asarray(self.source[indices[:, None], columns], self.dtype)
        return np.concatenate(self._by_pieces(indices, lambda _, R: R[:, columns]))

    def dot(self, indices: np.ndarray, X: np.ndarray) -> np.ndarray:
        """R x."""
        return np.concatenate(self._by_pieces(indices, lambda _, R: R @ X.T)).T

    def combine(self, indices: np.ndarray, U: np.ndarray) -> np.ndarray:
        """R'u."""
        return np.conj(sum(self._by_pieces(indices, lambda part, R: U[:, part].conj() @ R)))

    def _by_pieces(self, indices: np.ndarray, function: Callable[..., Any]) -> list[Any]:
        parts = self._cut(len(indices), _BAND_BYTES if callable(self.source) else _PIECE_BYTES)
        return self._shared(lambda part: function(part, self.rows(indices[part])), parts)

    def _cut(self, count: int, size: int) -> list[slice]:
        height = max(4, size // (self.shape[1] * self.dtype.itemsize))
        return [slice(first, first + height) for first in range(0, count, height)]

    def _shared(self, work: Callable[[slice], Any], parts: list[slice]) -> list[Any]:
        """Divides the work among the cores, unless a user's function would have to allow that."""

        def share(parts: list[slice]) -> list[Any]:
            with np.errstate(all="ignore"):
                return [work(part) for part in parts]

        pool, count = _workers()
        if callable(self.source) or len(parts) < 2:
            return share(parts)
        each = -(-len(parts) // count)
        others = [pool.submit(share, parts[at : at + each]) for at in range(each, len(parts), each)]
        return share(parts[:each]) + [result for other in others for result in other.result()]
