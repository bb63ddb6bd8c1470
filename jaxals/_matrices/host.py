"""A matrix that stays outside JAX, and the NumPy that reads it."""

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_BAND_BYTES = 2**23  # read at a time in a pass over all rows
_PIECE_BYTES = 2**18  # gathered at a time for a product, so that the copy never leaves the cache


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

    def bands(self) -> Iterator[tuple[slice, np.ndarray]]:
        """All rows, some at a time. An array of the right type needs no copy, and is one band."""
        m, n = self.shape
        stored = not callable(self.source)
        direct = stored and self.source.dtype == self.dtype and self.source.flags.forc
        height = m if direct else max(1, _BAND_BYTES // (n * self.dtype.itemsize))
        for first in range(0, m, height):
            part = slice(first, min(first + height, m))
            if stored:
                yield part, np.asarray(self.source[part], self.dtype)
            else:
                yield part, self.rows(np.arange(part.start, part.stop))

    def times(self, X: np.ndarray) -> np.ndarray:
        """A x."""
        return np.concatenate([(band @ X.T).T for _, band in self.bands()], axis=1)

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        """A'y."""
        return np.conj(sum(Y[:, part].conj() @ band for part, band in self.bands()))

    def normal_matrix(self, scale: Any) -> np.ndarray:
        """(scale A)'(scale A)."""
        total = np.zeros((self.shape[1],) * 2, self.dtype)
        for _, band in self.bands():
            height = max(self.shape[1], _BAND_BYTES // band[0].nbytes)
            for first in range(0, len(band), height):
                part = band[first : first + height]
                part = part if scale == 1 else scale * part
                total += part.conj().T @ part
        return total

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

    def _by_pieces(self, indices: np.ndarray, function: Callable[..., Any]) -> list[np.ndarray]:
        """Applies `function(places, rows)` to pieces of the rows; an array's on several cores."""
        size = _BAND_BYTES if callable(self.source) else _PIECE_BYTES
        height = max(4, size // (self.shape[1] * self.dtype.itemsize))
        parts = [slice(first, first + height) for first in range(0, len(indices), height)]

        def share(parts: list[slice]) -> list[np.ndarray]:
            with np.errstate(all="ignore"):
                return [function(part, self.rows(indices[part])) for part in parts]

        pool, count = _workers()
        if callable(self.source) or len(parts) < 2 * count:
            return share(parts)
        each = -(-len(parts) // count)
        shares = pool.map(
            share, [parts[first : first + each] for first in range(0, len(parts), each)]
        )
        return [piece for pieces in shares for piece in pieces]
