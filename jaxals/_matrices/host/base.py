"""What the solvers may ask of a matrix on the host: its products, and perhaps its entries."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxals._matrices.host.numerics import norms

Product = Callable[[Any], Any]

BAND_ENTRIES = 2**20  # enough rows to outweigh the overhead of one call or copy
EPS = float(np.finfo(float).eps)
_PROBES = 8


class NotFiniteError(ValueError):
    """The data hold NaN or infinity."""


class HostMatrix(abc.ABC):
    """An m x n matrix that is known by its products.

    Attributes:
        work: About the seconds that one product takes. Only ratios of these matter.
        eps: The precision of a product.
        dense: Whether a product reads all m n entries.
        resident: Whether all m n entries are in memory, and not on disk or yet to be computed.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    work: float
    eps = EPS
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
        times, back = (lambda X: column * self.times(X)), (lambda Y: self.adjoint_times(column * Y))
        return Products(times, back, self.shape, self.dtype)

    def to_dense(self) -> np.ndarray:
        """A as an array, which must not be written to."""
        m, n = self.shape
        return self.by_columns() if m >= n else self.adjoint().to_dense().conj().T

    def by_columns(self) -> np.ndarray:
        """A as an array, from a product for each column."""
        m, n = self.shape
        width = max(1, BAND_ENTRIES // m)
        units = (np.eye(n, min(width, n - j), -j, self.dtype) for j in range(0, n, width))
        return np.hstack([self.times(X) for X in units])

    @functools.cached_property
    def column_norms(self) -> np.ndarray:
        """The norm of each column. Raises `NotFiniteError` if A holds NaN or infinity."""
        return finite("A", self._column_norms())

    @functools.cached_property
    def row_norms(self) -> np.ndarray:
        """The norm of each row. Raises `NotFiniteError` if A holds NaN or infinity."""
        return finite("A", self._row_norms())

    def _column_norms(self) -> np.ndarray:
        return self._probed(self.adjoint_times, self.shape[0])

    def _row_norms(self) -> np.ndarray:
        return self._probed(self.times, self.shape[1])

    def _probed(self, product: Product, length: int) -> np.ndarray:
        """Estimates norms from products with a few Gaussian vectors."""
        probes = np.random.default_rng(0).normal(size=(length, _PROBES)).astype(self.dtype)
        return norms(product(probes).T) / _PROBES**0.5


def finite(name: str, values: np.ndarray) -> np.ndarray:
    """The values, unless they hold NaN or infinity."""
    if not np.isfinite(values).all():
        cause = "NaN" if np.isnan(values).any() else "infinity"
        raise NotFiniteError(f"{name} must be finite, but it holds {cause}")
    return values


class Products(HostMatrix):
    """A matrix given by two functions."""

    def __init__(
        self,
        times: Product,
        back: Product,
        shape: tuple[int, int],
        dtype: np.dtype,
        eps: float = EPS,
    ) -> None:
        self._times, self._adjoint_times, self.eps = times, back, eps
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
        """SA as a new array in Fortran order, where S stacks the blocks.

        Each block is a count sketch: it has one nonzero entry in each column.
        """
