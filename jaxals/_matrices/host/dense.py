"""Dense matrices on the host, read in bands of rows."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from jaxals._matrices.host.base import BAND_ENTRIES, Entries, HostMatrix, Product
from jaxals._matrices.host.numerics import THREADS, add_transposing, in_threads, norms

COPY_ENTRIES = 2**22  # a dense matrix up to this size is simply copied
_CACHED_ENTRIES = 2**18  # a band this small stays in cache between its products with A and A'


class Bands(Entries):
    """A dense matrix that is read in bands of rows, by a function from row numbers to rows."""

    dense = True
    _in_c_order = False  # whether all the rows can be had at once, without a copy

    def __init__(self, read: Product, shape: tuple[int, int], dtype: np.dtype) -> None:
        self._read, self.shape, self.dtype = read, shape, dtype
        self.work = 4e-9 * shape[0] * shape[1]

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """The rows with the given numbers."""
        found, wanted = np.asarray(self._read(indices), self.dtype), (len(indices), self.shape[1])
        if found.shape != wanted:
            raise ValueError(f"A must return rows of shape {wanted}, got {found.shape}")
        return found

    def band(self, part: slice) -> np.ndarray:
        """Consecutive rows."""
        return self.rows(np.arange(*part.indices(self.shape[0])))

    def diagonal(self) -> np.ndarray:
        """The real part of each A_ii."""
        parts = self._parts(BAND_ENTRIES)
        return np.concatenate([self.band(part).diagonal(part.start).real.copy() for part in parts])

    def times(self, X: np.ndarray) -> np.ndarray:
        # This class uses `dot`, not `@`, which holds the GIL when the result is small.
        return self._joined(lambda band: band.dot(X))

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        conjugate = Y.conj()
        return self._folded(lambda part, band: band.T.dot(conjugate[part])).conj()

    def normal_times(self, X: np.ndarray) -> np.ndarray:
        return self._folded(lambda _, band: band.T.dot(band.dot(X).conj())).conj()

    def residuals(self, B: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        R = np.empty_like(B)

        def term(part: slice, band: np.ndarray) -> np.ndarray:
            R[part] = B[part] - band.dot(X)
            return band.T.dot(R[part].conj())

        return R, self._folded(term).conj()

    def weighted(self, weights: np.ndarray) -> HostMatrix:
        scaled = Bands(lambda i: weights[i, None] * self.rows(i), self.shape, self.dtype)
        scaled.resident = self.resident
        return scaled.copied_if_small()

    def copied_if_small(self) -> "Bands":
        """The same matrix, read once and for all if that takes little memory."""
        small = self.shape[0] * self.shape[1] <= COPY_ENTRIES
        return Array(self.band(slice(None)), self.dtype) if small else self

    def to_dense(self) -> np.ndarray:
        return self._joined(lambda band: band)

    def gram(self) -> np.ndarray:
        total = np.zeros((self.shape[1],) * 2, self.dtype)
        for band in map(self.band, self._parts(max(BAND_ENTRIES, 4 * total.size))):
            total += band.conj().T @ band
        return total

    def sketch(self, blocks: list[scipy.sparse.csc_array]) -> np.ndarray:
        height = blocks[0].shape[0]
        total = np.zeros((len(blocks) * height, self.shape[1]), self.dtype, order="F")

        def add(part: slice, band: np.ndarray, j: int) -> None:
            block = blocks[j] if part == slice(None) else blocks[j][:, part]
            add_transposing(total[j * height : (j + 1) * height], block @ band)

        for part in (
            [slice(None)] if self._in_c_order else self._parts(max(BAND_ENTRIES, total.size))
        ):
            band = np.ascontiguousarray(self.band(part))
            in_threads(functools.partial(add, part, band), len(blocks))
        return total

    def _column_norms(self) -> np.ndarray:
        return self._folded(lambda _, band: norms(band), np.hypot)

    def _row_norms(self) -> np.ndarray:
        return self._joined(lambda band: norms(band.T))

    def _parts(self, entries: int) -> list[slice]:
        """The rows, cut into bands of about so many entries."""
        height = max(8, entries // self.shape[1])
        return [slice(first, first + height) for first in range(0, self.shape[0], height)]

    def _shares(self) -> list[list[slice]]:
        """The bands of each thread. Here one has all: a user's function may not be thread-safe."""
        return [self._parts(BAND_ENTRIES)]

    def _joined(self, term: Product) -> np.ndarray:
        """`term(band)` for every band, end to end."""
        shares = self._shares()
        found = in_threads(lambda j: [term(self.band(part)) for part in shares[j]], len(shares))
        return np.concatenate([piece for share in found for piece in share])

    def _folded(
        self, term: Callable[[slice, np.ndarray], np.ndarray], combine: np.ufunc = np.add
    ) -> np.ndarray:
        """`term(part, band)` for every band, combined into one."""
        shares = self._shares()

        def fold(j: int) -> np.ndarray:
            return functools.reduce(combine, (term(part, self.band(part)) for part in shares[j]))

        return functools.reduce(combine, in_threads(fold, len(shares)))


class Array(Bands):
    """An array or a memmap, read in place. With `conjugate`, it stands for its conjugate."""

    def __init__(self, array: np.ndarray, dtype: np.dtype, conjugate: bool = False) -> None:
        self.source, self.array = array, np.asarray(array)
        self.shape, self.dtype, self.conjugate = (len(array), array.shape[1]), dtype, conjugate
        self.work, self.resident = 4e-10 * array.size, not isinstance(array, np.memmap)
        contiguous = array.flags.c_contiguous or array.flags.f_contiguous
        self._native = array.dtype == dtype and contiguous and not conjugate
        self._in_c_order = self._native and array.flags.c_contiguous

    def rows(self, indices: np.ndarray | slice) -> np.ndarray:
        found = np.asarray(self.array[indices], self.dtype)
        return found.conj() if self.conjugate else found

    def band(self, part: slice) -> np.ndarray:
        return self.rows(part)

    def times(self, X: np.ndarray) -> np.ndarray:
        return self.array @ X if self._native else super().times(X)

    def adjoint(self) -> HostMatrix:
        return Array(self.source.T, self.dtype, self.array.dtype.kind == "c" and not self.conjugate)

    def to_dense(self) -> np.ndarray:
        return self.band(slice(None))

    def diagonal(self) -> np.ndarray:
        return self.array.diagonal().real.astype(float)

    def gram(self) -> np.ndarray:
        return self.array.T @ self.array if self._native and self.dtype == float else super().gram()

    def _shares(self) -> list[list[slice]]:
        if self.array.size <= COPY_ENTRIES:
            return [[slice(None)]]
        parts = self._parts(_CACHED_ENTRIES)
        each = -(-len(parts) // THREADS)
        return [parts[first : first + each] for first in range(0, len(parts), each)]
