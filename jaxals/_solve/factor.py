"""From a triangular factor of a tall matrix to its rank, its null space and a preconditioner."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxals._solve.arrays import Array, Product, norms, positive

GAP = 500  # a fall by this factor between two singular values makes the rank clear
_BLOCK = 64  # columns of a Householder panel

_substitute = functools.partial(scipy.linalg.solve_triangular, check_finite=False)


def largest_gain(times: Product, adjoint_times: Product, length: int) -> float:
    """Estimates a spectral norm from below, by five products of the power method."""
    v, gain = np.random.default_rng(0).normal(size=(length, 1)), 0.0
    for product in (times, adjoint_times, times, adjoint_times, times):
        v = product(v)
        gain = float(norms(v)[0])
        if not 0 < gain < np.inf:
            return 0.0 if gain == 0 else np.inf
        v = v / gain
    return gain


def spectral_norm(M: Array) -> float:
    """`largest_gain` of a dense or sparse array."""
    return largest_gain(M.__matmul__, functools.partial(adjoint_times, M), M.shape[1])


def adjoint_times(M: np.ndarray, V: np.ndarray) -> np.ndarray:
    """M'V, without a copy of M."""
    return (M.T @ V.conj()).conj()


class Householder:
    """M = QR for a tall M, which is overwritten. Q stays in LAPACK's compact form."""

    def __init__(self, M: np.ndarray) -> None:
        factorise, self._apply = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (M,))
        self._V, self._T, _ = factorise(min(_BLOCK, M.shape[1]), M, overwrite_a=True)
        self.R = np.triu(self._V[: M.shape[1]])

    def times(self, Y: np.ndarray) -> np.ndarray:
        """Q Y."""
        padded = np.zeros((len(self._V), Y.shape[1]), self._V.dtype, order="F")
        padded[: len(Y)] = Y
        return self._apply(self._V, self._T, padded)[0]

    def adjoint_times(self, B: np.ndarray) -> np.ndarray:
        """Q'B."""
        mode = "C" if self._V.dtype.kind == "c" else "T"
        return self._apply(self._V, self._T, B, trans=mode)[0][: len(self.R)]


def graded_qr(M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """M[:, order] = QR, accurate in every row however small (Cox and Higham, 1998)."""
    rows = np.argsort(-abs(M).max(axis=1), kind="stable")
    Q, R, order = scipy.linalg.qr(M[rows], mode="economic", pivoting=True, check_finite=False)
    return Q[np.argsort(rows)], R, order


class NullSpace:
    """The span of some independent columns."""

    def __init__(self, basis: np.ndarray) -> None:
        basis = basis / norms(basis)
        self._Q, self._R, order = graded_qr(basis)
        self._basis, self.dimension = basis[:, order], len(order)

    def removed_from(self, V: np.ndarray) -> np.ndarray:
        """The part of V that is orthogonal to the span."""
        # Unlike those of Q, the small entries of the basis are right relative to their own size.
        for _ in range(2):
            V = V - self._basis @ _substitute(self._R, adjoint_times(self._Q, V))
        return V


@dataclasses.dataclass(frozen=True)
class Factor:
    """A tall T with r independent columns, as T ~ Q R diag(sizes) with Q orthonormal.

    Attributes:
        sizes: The norms of the columns of T.
        R: r x n.
        P: n x r, with TP ~ Q. Its columns are orthogonal to `null`.
        rotation: What turns the Q of the triangle that was given into this one, if they differ.
        norm, condition: Estimates for R.
        doubt: The largest singular value that was dropped, over the largest of all, if no gap
            sets it apart from those that were kept. Otherwise 0.
    """

    sizes: np.ndarray
    R: np.ndarray
    P: np.ndarray
    norm: float
    condition: float
    rotation: np.ndarray | None = None
    null: NullSpace | None = None
    doubt: float = 0.0

    def damped_norms(self, Y: np.ndarray, dampings: np.ndarray) -> np.ndarray:
        """|(R'R + w^2 I)^-1/2 R'y| for each column y and its w, within a factor of 2."""
        levels, found = 4.0 ** np.round(np.log2(dampings) / 2), norms(Y)
        n, G = self.R.shape[1], adjoint_times(self.R, Y)
        for level in np.unique(levels[(levels * self.condition > self.norm) & (levels < np.inf)]):
            damped = Householder(np.vstack([self.R, level * np.eye(n)])).R
            found[levels == level] = norms(_substitute(damped, G[:, levels == level], "C"))
        return found


def full_rank(R: np.ndarray, sizes: np.ndarray) -> Factor:
    """The factor of an upper triangle that is taken to be nonsingular."""
    inverse, singular = scipy.linalg.get_lapack_funcs("trtri", (R,))(R)
    norm = spectral_norm(R)
    condition = np.inf if singular else norm * spectral_norm(inverse)
    inverse /= positive(sizes)[:, None]
    return Factor(sizes, R, inverse, norm, condition)


def rank_revealing(R: np.ndarray, sizes: np.ndarray, cutoff: float) -> Factor:
    """The factor of any upper triangle, less the singular values below `cutoff` of the largest."""
    factor = full_rank(R, sizes)
    clear = factor.condition * cutoff < 0.1
    return factor if clear else truncated(R, sizes, cutoff, spectrum_of(R, cutoff))


class Spectrum(NamedTuple):
    """The count of the singular values that are kept, their range, and `Factor.doubt`."""

    rank: int
    condition: float
    doubt: float


def spectrum_of(M: np.ndarray, cutoff: float) -> Spectrum:
    """Keeps the singular values above `cutoff` of the largest."""
    values = np.append(scipy.linalg.svdvals(M, check_finite=False), 0)
    rank = int((values > cutoff * values[0]).sum())
    if rank == 0:
        return Spectrum(0, 1.0, 0.0)
    doubt = values[rank] / values[0] if values[rank] > values[rank - 1] / GAP else 0
    return Spectrum(rank, float(values[0] / values[rank - 1]), float(doubt))


def truncated(R: np.ndarray, sizes: np.ndarray, cutoff: float, spectrum: Spectrum) -> Factor:
    """The factor of a square R of known rank."""
    rank, condition, doubt = spectrum
    n, units = len(R), positive(sizes)[:, None]
    rotation, R, order = graded_qr(R)
    back, head = np.argsort(order), R[:rank, :rank]
    given = np.hstack([np.eye(rank), R[:rank, rank:]])
    inverse, mix = np.hsplit(_substitute(head, given), [rank])
    P, null = np.vstack([inverse, np.zeros((n - rank, rank))])[back] / units, None
    if rank < n:
        # In the user's units, rounding on a tiny column would pass for a real dependence on it.
        mix[abs(mix) < cutoff * min(condition, 100) / 8] = 0
        null = NullSpace(np.vstack([-mix, np.eye(n - rank)])[back] / units)
        P = null.removed_from(P)
    R = R[:rank, back]
    return Factor(sizes, R, P, spectral_norm(R) or 1.0, condition, rotation[:, :rank], null, doubt)
