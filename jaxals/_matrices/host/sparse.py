"""Sparse matrices on the host."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jaxals._matrices.host.base import BAND_ENTRIES, Entries, HostMatrix
from jaxals._matrices.host.dense import Bands
from jaxals._matrices.host.numerics import THREADS, add_transposing, in_threads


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

    def diagonal(self) -> np.ndarray:
        """The real part of each A_ii."""
        return self.matrix.diagonal().real

    def gram(self) -> np.ndarray:
        # A sparse product costs about a hundred times more for each term than a dense one.
        if self.matrix.nnz > 0.1 * self.shape[0] * self.shape[1]:
            return Bands(lambda i: self.matrix[i].toarray(), self.shape, self.dtype).gram()
        # SciPy's sparse product reads rows in no order, so it is given bands that fit in cache.
        (m, n), A = self.shape, self.matrix
        height = -(-m // (1 + A.nnz // max(BAND_ENTRIES // 2, n * n // 2)))
        firsts = range(0, m, height)
        count = min(len(firsts), THREADS)

        def share(j: int) -> np.ndarray:
            bands = (A[first : first + height] for first in firsts[j::count])
            terms = ((band.T.conj(copy=False).tocsr() @ band).toarray() for band in bands)
            return functools.reduce(np.add, terms)

        return functools.reduce(np.add, in_threads(share, count))

    def sketch(self, blocks: list[scipy.sparse.csc_array]) -> np.ndarray:
        height, n, A = blocks[0].shape[0], self.shape[1], self.matrix
        total = np.zeros((len(blocks) * height, n), self.dtype, order="F")
        counts = np.diff(A.indptr)

        # A block has one entry in each column, so it only moves rows and changes their signs.
        def add(j: int) -> None:
            signs, places = (np.repeat(a, counts) for a in (blocks[j].data, blocks[j].indices))
            moved = scipy.sparse.coo_array((signs * A.data, (places, A.indices)), (height, n))
            add_transposing(total[j * height : (j + 1) * height], moved.toarray())

        in_threads(add, len(blocks))
        return total

    @functools.cached_property
    def sparse_gram(self) -> "Compressed | None":
        """A'A, if the rows are so short that it has at most a few times the entries of A."""
        A, short = self.matrix, (np.diff(self.matrix.indptr) ** 2.0).sum() <= 5 * self.matrix.nnz
        return Compressed(self._transpose.conj(copy=False) @ A, self.dtype) if short else None

    def seems_positive(self) -> bool:
        """Whether A is Hermitian with a positive diagonal."""
        if self.shape[0] != self.shape[1] or not (self.diagonal() > 0).all():
            return False
        gap = abs((self.matrix - self._transpose.conj(copy=False)).data)
        return bool(gap.max(initial=0) <= 1e-14 * self.diagonal().min())

    def elimination_cost(self) -> tuple[float, float]:
        """Cautious estimates of the entries in SuperLU's factors of a square A, and of its flops.

        Elimination in reverse Cuthill-McKee order fills each row only from its first nonzero to
        the diagonal. That is far too cautious for a tree. A graph with c independent cycles
        shrinks, with next to no fill, to one of under 2c nodes.
        """
        pattern = abs(self.matrix) + abs(self._transpose) + scipy.sparse.eye_array(self.shape[0])
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        places = np.argsort(order)
        widths = 1.0 + places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
        parts = scipy.sparse.csgraph.connected_components(pattern, connection="strong")[0]
        core = pattern.nnz - 3.0 * self.shape[0] + 2 * parts
        return min(widths.sum(), pattern.nnz + core**2), min(2 * widths @ widths, core**3)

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
