"""Matrices as NumPy sees them, for the solvers. Vectors are columns, in double precision."""

import abc
import concurrent.futures
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

T = TypeVar("T")

COPY_ENTRIES = 2**22  # a dense matrix up to this size is simply copied
_CACHED_ENTRIES = 2**18  # a band that is still in cache for its second product
_BAND_ENTRIES = 2**20  # a band that repays a call to a user's function, or a copy
_PROBES = 8
_THREADS = min(8, os.cpu_count() or 1)


class NotFiniteError(ValueError):
    """A holds NaN or infinity."""


def double(dtype: Any) -> np.dtype:
    """The type in which the host computes with data of this type."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def norms(V: np.ndarray) -> np.ndarray:
    """The norm of each column, also where its squares overflow or underflow."""
    parts = (V.real, V.imag) if V.dtype.kind == "c" else (V,)
    found = np.sqrt(sum(np.einsum("ij,ij->j", part, part) for part in parts))
    doubtful = ~((found > 1e-140) & (found < 1e140))
    if doubtful.any() and (entries := abs(V[:, doubtful])).any():
        top = entries.max(axis=0)
        unit = np.where((top > 0) & np.isfinite(top), top, 1)
        found[doubtful] = unit * np.sqrt(((entries / unit) ** 2).sum(axis=0))
    return found


def _in_threads(work: Callable[[int], T], count: int) -> list[T]:
    """`work(0)`, `work(1)` and so on, side by side. NumPy and SciPy release the GIL."""

    def quietly(place: int) -> T:
        with np.errstate(all="ignore"):
            return work(place)

    if count == 1:
        return [work(0)]
    with concurrent.futures.ThreadPoolExecutor(min(count, _THREADS) - 1 or 1) as threads:
        others = [threads.submit(quietly, place) for place in range(1, count)]
        return [work(0), *(other.result() for other in others)]


def _add_transposing(total: np.ndarray, term: np.ndarray) -> None:
    """Adds an array in C order to one in Fortran order, in pieces that stay in cache."""
    for first in range(0, len(term), 64):
        total[first : first + 64] += np.asfortranarray(term[first : first + 64])


class HostMatrix(abc.ABC):
    """An m x n matrix that is known by its products.

    Attributes:
        work: About the seconds that one product takes. Only ratios of these matter.
        dense: Whether a product reads all m n entries.
        resident: Whether those entries are all in memory already.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    work: float
    dense = False
    resident = False

    @abc.abstractmethod
    def times(self, X: np.ndarray) -> np.ndarray:
        """A X."""

    @abc.abstractmethod
    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        """A'Y."""

    def normal_times(self, X: np.ndarray) -> np.ndarray:
        """A'A X."""
        return self.adjoint_times(self.times(X))

    def residuals(self, B: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """R = B - AX, and A'R."""
        R = B - self.times(X)
        return R, self.adjoint_times(R)

    def adjoint(self) -> "HostMatrix":
        """A'."""
        return _Adjoint(self)

    def weighted(self, weights: np.ndarray) -> "HostMatrix":
        """A with each row multiplied by its weight."""
        column = weights[:, None]
        return Products(
            lambda X: column * self.times(X),
            lambda Y: self.adjoint_times(column * Y),
            self.shape,
            self.dtype,
        )

    def to_dense(self) -> np.ndarray:
        """A as an array, which must not be written to."""
        m, n = self.shape
        if m < n:
            return self.adjoint().to_dense().conj().T
        width = max(1, _BAND_ENTRIES // m)
        units = (np.eye(n, min(width, n - j), -j, self.dtype) for j in range(0, n, width))
        return np.hstack([self.times(X) for X in units])

    @functools.cached_property
    def column_norms(self) -> np.ndarray:
        """The norm of each column. Finding them also finds any NaN or infinity."""
        return _finite(self._column_norms())

    @functools.cached_property
    def row_norms(self) -> np.ndarray:
        """The norm of each row, likewise."""
        return _finite(self._row_norms())

    def _column_norms(self) -> np.ndarray:
        return self._probed(self.adjoint_times, self.shape[0])

    def _row_norms(self) -> np.ndarray:
        return self._probed(self.times, self.shape[1])

    def _probed(self, product: Callable[[np.ndarray], np.ndarray], length: int) -> np.ndarray:
        """Estimates norms from products with a few normal vectors."""
        probes = np.random.default_rng(0).normal(size=(length, _PROBES)).astype(self.dtype)
        return norms(product(probes).T) / _PROBES**0.5


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        cause = "NaN" if np.isnan(values).any() else "infinity"
        raise NotFiniteError(f"A must be finite, but it holds {cause}")
    return values


class Products(HostMatrix):
    """A matrix given by two functions."""

    def __init__(
        self,
        times: Callable[[np.ndarray], Any],
        adjoint_times: Callable[[np.ndarray], Any],
        shape: tuple[int, int],
        dtype: np.dtype,
    ) -> None:
        self._times, self._adjoint_times = times, adjoint_times
        self.shape, self.dtype, self.work = shape, dtype, 1e-8 * sum(shape)

    def times(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self._times(X), self.dtype)

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return np.asarray(self._adjoint_times(Y), self.dtype)


class _Adjoint(Products):
    def __init__(self, of: HostMatrix) -> None:
        super().__init__(of.adjoint_times, of.times, of.shape[::-1], of.dtype)
        self.of, self.work, self.dense, self.resident = of, of.work, of.dense, of.resident

    def adjoint(self) -> HostMatrix:
        return self.of

    def _column_norms(self) -> np.ndarray:
        return self.of.row_norms

    def _row_norms(self) -> np.ndarray:
        return self.of.column_norms


class Entries(HostMatrix):
    """A matrix whose entries can be read, so that it can be sketched and factored."""

    @abc.abstractmethod
    def gram(self) -> np.ndarray:
        """A'A, as an array."""

    @abc.abstractmethod
    def sketch(self, blocks: list[scipy.sparse.csc_array]) -> np.ndarray:
        """SA as a new array in Fortran order, for an S that stacks these count sketches."""

    @abc.abstractmethod
    def rows(self, indices: np.ndarray) -> np.ndarray:
        """The rows with the given numbers, as an array."""

    def diagonal(self) -> np.ndarray:
        """The real part of each A_ii."""
        n = self.shape[1]
        pieces = np.array_split(np.arange(n), -(-n * n // _BAND_ENTRIES))
        return np.concatenate([self.rows(i)[np.arange(len(i)), i].real for i in pieces if len(i)])


class Bands(Entries):
    """A dense matrix that is read in bands of rows, by a function from row numbers to rows."""

    dense = True

    def __init__(
        self, read: Callable[[np.ndarray], Any], shape: tuple[int, int], dtype: np.dtype
    ) -> None:
        self._read, self.shape, self.dtype = read, shape, dtype
        self.work = 4e-9 * shape[0] * shape[1]

    def rows(self, indices: np.ndarray) -> np.ndarray:
        found, wanted = np.asarray(self._read(indices), self.dtype), (len(indices), self.shape[1])
        if found.shape != wanted:
            raise ValueError(f"A must return rows of shape {wanted}, got {found.shape}")
        return found

    def band(self, part: slice) -> np.ndarray:
        """Consecutive rows."""
        return self.rows(np.arange(*part.indices(self.shape[0])))

    def times(self, X: np.ndarray) -> np.ndarray:
        # Here and below, `dot` releases the GIL where `@` would hold it for so small a result.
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
        for band in map(self.band, self._parts(max(_BAND_ENTRIES, 4 * total.size))):
            total += band.conj().T @ band
        return total

    def sketch(self, blocks: list[scipy.sparse.csc_array]) -> np.ndarray:
        height = blocks[0].shape[0]
        total = np.zeros((len(blocks) * height, self.shape[1]), self.dtype, order="F")

        def add(part: slice, band: np.ndarray, j: int) -> None:
            block = blocks[j] if part == slice(None) else blocks[j][:, part]
            _add_transposing(total[j * height : (j + 1) * height], block @ band)

        for part in self._sketch_parts(total.size):
            band = np.ascontiguousarray(self.band(part))
            _in_threads(functools.partial(add, part, band), len(blocks))
        return total

    def _sketch_parts(self, entries: int) -> list[slice]:
        return self._parts(max(_BAND_ENTRIES, entries))

    def _column_norms(self) -> np.ndarray:
        return self._folded(lambda _, band: norms(band), np.hypot)

    def _row_norms(self) -> np.ndarray:
        return self._joined(lambda band: norms(band.T))

    def _parts(self, entries: int) -> list[slice]:
        height = max(8, entries // self.shape[1])
        return [slice(first, first + height) for first in range(0, self.shape[0], height)]

    def _shares(self) -> list[list[slice]]:
        """The bands of each thread. A user's function is only ever called from one."""
        return [self._parts(_BAND_ENTRIES)]

    def _joined(self, term: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        shares = self._shares()
        found = _in_threads(lambda j: [term(self.band(part)) for part in shares[j]], len(shares))
        return np.concatenate([piece for share in found for piece in share])

    def _folded(
        self, term: Callable[[slice, np.ndarray], np.ndarray], combine: np.ufunc = np.add
    ) -> np.ndarray:
        shares = self._shares()

        def fold(j: int) -> np.ndarray:
            return functools.reduce(combine, (term(part, self.band(part)) for part in shares[j]))

        return functools.reduce(combine, _in_threads(fold, len(shares)))


class Array(Bands):
    """An array or a memmap, read in place. With `conjugate`, it stands for its conjugate."""

    def __init__(self, array: np.ndarray, dtype: np.dtype, conjugate: bool = False) -> None:
        self.source, self.array = array, np.asarray(array)
        self.shape, self.dtype, self.conjugate = (len(array), array.shape[1]), dtype, conjugate
        self.work, self.resident = 4e-10 * array.size, not isinstance(array, np.memmap)
        contiguous = array.flags.c_contiguous or array.flags.f_contiguous
        self._native = array.dtype == dtype and contiguous and not conjugate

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

    def _sketch_parts(self, entries: int) -> list[slice]:
        whole = self._native and self.array.flags.c_contiguous
        return [slice(None)] if whole else super()._sketch_parts(entries)

    def _shares(self) -> list[list[slice]]:
        if self.array.size <= COPY_ENTRIES:
            return [[slice(None)]]
        parts = self._parts(_CACHED_ENTRIES)
        each = -(-len(parts) // _THREADS)
        return [parts[first : first + each] for first in range(0, len(parts), each)]


class Compressed(Entries):
    """A SciPy sparse matrix."""

    def __init__(self, matrix: Any, dtype: np.dtype) -> None:
        self.matrix = scipy.sparse.csr_array(matrix, dtype=dtype)
        if not self.matrix.has_canonical_format:
            self.matrix = self.matrix.copy()
            self.matrix.sum_duplicates()
        self._transpose = self.matrix.T
        self.shape, self.dtype = self.matrix.shape, dtype
        self.work = 1e-9 * (self.matrix.nnz + 2 * sum(self.shape))

    def times(self, X: np.ndarray) -> np.ndarray:
        return self.matrix @ X

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        return (self._transpose @ Y.conj()).conj()

    def adjoint(self) -> HostMatrix:
        return Compressed(self._transpose.conj(copy=False), self.dtype)

    def weighted(self, weights: np.ndarray) -> HostMatrix:
        return Compressed(scipy.sparse.diags_array(weights) @ self.matrix, self.dtype)

    def to_dense(self) -> np.ndarray:
        return self.matrix.toarray()

    def rows(self, indices: np.ndarray) -> np.ndarray:
        return self.matrix[indices].toarray()

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal().real

    def gram(self) -> np.ndarray:
        # A sparse product costs about a hundred times more for each term than a dense one.
        if self.matrix.nnz > 0.1 * self.shape[0] * self.shape[1]:
            return Bands(self.rows, self.shape, self.dtype).gram()
        # The product jumps among the rows, so it takes a band at a time that stays in cache.
        (m, n), A = self.shape, self.matrix
        height = -(-m // (1 + A.nnz // max(_BAND_ENTRIES // 2, n * n // 2)))
        firsts = range(0, m, height)
        count = min(len(firsts), _THREADS)

        def share(j: int) -> np.ndarray:
            bands = (A[first : first + height] for first in firsts[j::count])
            terms = ((band.T.conj(copy=False).tocsr() @ band).toarray() for band in bands)
            return functools.reduce(np.add, terms)

        return functools.reduce(np.add, _in_threads(share, count))

    def sketch(self, blocks: list[scipy.sparse.csc_array]) -> np.ndarray:
        height, n, A = blocks[0].shape[0], self.shape[1], self.matrix
        total, counts = (
            np.zeros((len(blocks) * height, n), self.dtype, order="F"),
            np.diff(A.indptr),
        )

        # A block has one entry in each column, so it only moves rows and changes their signs.
        def add(j: int) -> None:
            signs, places = (np.repeat(a, counts) for a in (blocks[j].data, blocks[j].indices))
            moved = scipy.sparse.coo_array((signs * A.data, (places, A.indices)), (height, n))
            _add_transposing(total[j * height : (j + 1) * height], moved.toarray())

        _in_threads(add, len(blocks))
        return total

    def seems_positive(self) -> bool:
        """Whether A is Hermitian with a positive diagonal."""
        if self.shape[0] != self.shape[1] or not (self.diagonal() > 0).all():
            return False
        gap = abs((self.matrix - self._transpose.conj(copy=False)).data)
        return bool(gap.max(initial=0) <= 1e-14 * self.diagonal().min())

    def profile(self) -> np.ndarray:
        """The widths of the rows of a square A, in an order that keeps them near the diagonal.

        Elimination in that order fills no more than this, and SuperLU's order does better.
        """
        pattern = abs(self.matrix) + abs(self._transpose) + scipy.sparse.eye_array(self.shape[0])
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        places = np.argsort(order)
        return 1.0 + places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])

    def _column_norms(self) -> np.ndarray:
        return self._grouped_norms(self.matrix.indices, self.shape[1])

    def _row_norms(self) -> np.ndarray:
        rows = np.repeat(np.arange(self.shape[0]), np.diff(self.matrix.indptr))
        return self._grouped_norms(rows, self.shape[0])

    def _grouped_norms(self, groups: np.ndarray, count: int) -> np.ndarray:
        sizes = abs(self.matrix.data)
        if sizes.max(initial=0) < 1e140 and not ((sizes < 1e-140) & (sizes > 0)).any():
            return np.sqrt(np.bincount(groups, sizes * sizes, count))
        found = np.zeros(count)
        np.hypot.at(found, groups, sizes)
        return found
