"""A host matrix with a ridge below it, without a copy."""

import numpy as np
import scipy.sparse

from jaxals._matrices.host import Entries, HostMatrix


class Stacked(HostMatrix):
    """[A; root I]. Least squares with it is ridge regression with A."""

    def __init__(self, top: HostMatrix, root: float) -> None:
        self.top, self.root = top, root
        self.shape, self.dtype = (sum(top.shape), top.shape[1]), top.dtype
        self.work, self.dense, self.resident = top.work, top.dense, top.resident

    def times(self, X: np.ndarray) -> np.ndarray:
        return np.concatenate([self.top.times(X), self.root * X])

    def adjoint_times(self, Y: np.ndarray) -> np.ndarray:
        m = self.top.shape[0]
        return self.top.adjoint_times(Y[:m]) + self.root * Y[m:]

    def normal_times(self, X: np.ndarray) -> np.ndarray:
        return self.top.normal_times(X) + self.root * (self.root * X)

    def to_dense(self) -> np.ndarray:
        return np.concatenate([self.top.to_dense(), self.root * np.eye(self.shape[1])])

    def _column_norms(self) -> np.ndarray:
        return np.hypot(self.top.column_norms, self.root)

    def _row_norms(self) -> np.ndarray:
        return np.concatenate([self.top.row_norms, np.full(self.shape[1], self.root)])


class _StackedEntries(Stacked, Entries):
    top: Entries

    def gram(self) -> np.ndarray:
        return self.top.gram() + self.root * self.root * np.eye(self.shape[1])

    def sketch(self, blocks: list[scipy.sparse.csc_array]) -> np.ndarray:
        m = self.top.shape[0]
        total = self.top.sketch([block[:, :m] for block in blocks])
        below = scipy.sparse.vstack([block[:, m:] for block in blocks]).tocoo()
        total[below.row, below.col] += self.root * below.data
        return total


def stacked(top: HostMatrix, root: float) -> Stacked:
    """[A; root I], with entries that can be read if those of A can."""
    return (_StackedEntries if isinstance(top, Entries) else Stacked)(top, root)
