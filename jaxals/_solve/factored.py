"""Least squares through a triangular factor: of A itself, of A'A, or of a sketch of A.

Each solver factors the tall T, which is A or A', with its columns scaled to norm 1.
"""

import abc
import dataclasses

import numpy as np
import scipy.sparse

from jaxals._matrices.host import Bands, Entries, HostMatrix
from jaxals._matrices.views import Stacked
from jaxals._solve import factor, scales
from jaxals._solve.arrays import Array, Product, norms, positive, spread
from jaxals._solve.conjugate import conjugate_gradients, lengths
from jaxals._solve.factor import Factor, adjoint_times
from jaxals._solve.refinement import EPS, Estimate, Iterate, Problem, Solver, Unsuited, ratio

ROOM = 2**27  # the entries that a factorisation may take, unless A itself takes as many
FLOPS = 4e10  # in a second of `HostMatrix.work`
SKETCH_NONZEROS = 4  # in each column of S
GRAM_CONDITION = 1e7  # beyond this, rounding in A'A hides the smallest singular values
_INNER_STEPS = 200
_POLISHED_ENTRIES = 2**14


def tall_form(A: HostMatrix) -> HostMatrix:
    """Whichever of A and A' has no more columns than rows."""
    return A if A.shape[0] >= A.shape[1] else A.adjoint()


def fits(A: HostMatrix) -> bool:
    """Whether there is room for a dense copy of A."""
    return A.resident or A.shape[0] * A.shape[1] <= ROOM


def sketch_rows(m: int, n: int, work: float) -> int:
    """The height of a sketch at which its QR and the steps of CG cost least together.

    With d rows, a step shrinks the error by sqrt(n / d). `work` is that of `HostMatrix`.
    """
    most = max(4, min(max(8, m // (12 * n)), ROOM // n**2, 40))
    costs = {t: 2 * t * n**3 / FLOPS + 60 * work / np.log(t) for t in range(4, most + 1)}
    return min(costs, key=costs.__getitem__) * n + 200


class Factored(Solver):
    """A solver that has a `Factor` of T. `bare` is T without its ridge."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.T = problem, tall_form(problem.A)
        self.tall = self.T is problem.A
        self.uses_gradient = self.tall and isinstance(self, Preconditioned)
        self.bare = self.T.top if isinstance(self.T, Stacked) else self.T
        self.factor = self._factor()
        self.condition, null = self.factor.condition, self.factor.null
        self.rank = self.T.shape[1] - (0 if null is None else null.dimension)
        if null and self.tall and problem.ridged:
            self.problem = dataclasses.replace(problem, X0=null.removed_from(problem.X0))

    @abc.abstractmethod
    def _factor(self) -> Factor:
        """Factors T."""

    def _projected(self, at: Iterate) -> np.ndarray:
        """Q'R, for a tall A."""
        return adjoint_times(self.factor.P, at.G)

    def estimate(self, at: Iterate) -> Estimate:
        found, units = self.factor, positive(self.factor.sizes)[:, None]
        if self.tall:
            Y, x_size, b_size = self._projected(at), norms(found.sizes[:, None] * at.X), norms(at.B)
            distance, change = norms(Y), norms(units * (found.P @ Y))
        else:
            Y, x_size, b_size = adjoint_times(found.P, at.R), norms(at.X), norms(at.B / units)
            R = at.R if found.null is None else found.null.removed_from(at.R)
            distance = np.minimum(norms(R / units), norms(adjoint_times(found.R, Y)))
            change = norms(Y)
        size = found.norm * x_size + b_size
        # Where Y may be nothing but rounding in Q'r, use the sharper estimate of the backward error
        # by Karlson and Walden (1997).
        residual = norms(at.R if self.tall else at.R / units)
        unclear = (distance > EPS * size) & (distance < 100 * EPS * self.condition * residual)
        if self.tall and unclear.any():
            dampings = (found.norm * residual / size)[unclear]
            distance[unclear] = found.damped_norms(Y[:, unclear], dampings)
        misfit = ratio(residual, size) * (self.rank < len(at.R))
        error = ratio(found.norm * change, size)
        if found.doubt:
            # The singular value that was dropped may be real, and may be what fits the residual.
            error += np.maximum(misfit - EPS, 0) / max(found.doubt, EPS)
        return Estimate(distance, size, error, misfit, Y)


class Orthogonal(Factored):
    """Householder QR, with pivoting where the rank or the sizes of the rows call for it."""

    name = "a direct QR factorisation"
    _times: Product
    _adjoint_times: Product

    def _factor(self) -> Factor:
        sizes, cutoff = self.T.column_norms, self.problem.cutoff
        M = np.divide(self.T.to_dense(), positive(sizes), order="F")
        data = self.bare
        self._even = spread(norms(M[: data.shape[0]].T)) <= scales.GRADED
        if self._even:
            Q = factor.Householder(M)
            self._times, self._adjoint_times = Q.times, Q.adjoint_times
            return factor.rank_revealing(Q.R, sizes, cutoff)
        if (weights := scales.row_weights(data)) is not None and data is self.T:
            # The columns' norms tell only of the largest rows.
            even_sizes = positive(data.weighted(weights).column_norms)
            sizes = even_sizes * (sizes / even_sizes).max()
            M = data.to_dense() / sizes
        basis, R, order = factor.graded_qr(M)
        self._times, self._adjoint_times = basis.__matmul__, lambda B: adjoint_times(basis, B)
        found = factor.spectrum_of(R, cutoff)
        # The size of a row has no bearing on the rank.
        even = M[: data.shape[0]]
        even = even / positive(norms(even.T))[:, None]
        other = factor.spectrum_of(even / positive(norms(even)), cutoff)
        found = max(found, other, key=lambda spectrum: (spectrum.rank, -spectrum.condition))
        self.fit_condition = float(abs(R[0, 0] / R[found.rank - 1, found.rank - 1])) * self.tall
        return factor.truncated(R[:, np.argsort(order)], sizes, cutoff, found)

    def _projected(self, at: Iterate) -> np.ndarray:
        Y, rotation = self._adjoint_times(at.R), self.factor.rotation
        return Y if rotation is None else adjoint_times(rotation, Y)

    def correct(self, at: Iterate, estimate: Estimate, limit: int) -> tuple[np.ndarray, Array]:
        Y, rotation, P = estimate.work, self.factor.rotation, self.factor.P
        if not self.tall:
            return self._times(Y if rotation is None else rotation @ Y), 1
        change = P @ Y
        if self._even and not self.factor.null and at.R.size * len(P) <= _POLISHED_ENTRIES:
            # On a tiny problem, a residual in extended precision gains the last digits cheaply.
            A = self.T.to_dense().astype(np.result_type(P, np.longdouble))
            G = adjoint_times(A, at.B - A @ (at.X + change)).astype(P.dtype)
            change += P @ adjoint_times(P, G)
        return change, 1


class Preconditioned(Factored):
    """CG on P'T'TP y = P'A'r, for a rough factor. Refined, this is backward stable.

    It is SPIR, of Epperly, Meier and Nakatsukasa (2024). A step reads A once.
    """

    T: Entries

    def correct(self, at: Iterate, estimate: Estimate, limit: int) -> tuple[np.ndarray, Array]:
        P, length = self.factor.P, norms(estimate.work)
        unit = np.where(length > 0, length, 1)
        tolerance = self.problem.tolerance
        value = norms(at.G if tolerance.least_squares else at.R)
        fall = np.minimum(ratio(at.target, value), tolerance.accuracy(np) / estimate.error) / 3
        # One round can gain no more than the rounding in a product with P allows.
        fall = np.maximum(fall, min(EPS * self.condition, 1e-2))
        fall = np.maximum(fall, np.minimum(EPS * estimate.size / unit / 2, 0.3))
        found = conjugate_gradients(
            lambda Y: adjoint_times(P, self.T.normal_times(P @ Y)),
            estimate.work / unit,
            lambda now: lengths(now.r) <= fall,
            min(limit, _INNER_STEPS),
        )
        change = P @ (found.x * unit)
        return change if self.tall else self.T.times(change), np.asarray(found.steps)


class Normal(Preconditioned):
    """Takes the factor from Cholesky's method on T'T, in m n^2 operations."""

    name = "CG preconditioned by a Cholesky factor of the Gram matrix"

    def _factor(self) -> Factor:
        A, (m, n) = self.bare, self.bare.shape
        if isinstance(A, Bands) and m > 16 * n > 1600:
            # Factoring a sample of rows first is cheap, and raises if A is too ill-conditioned.
            rows = A.rows(np.sort(self.problem.generator.choice(m, 2 * n, replace=False)))
            self._of_gram(rows.conj().T @ rows)
        return self._of_gram(self.T.gram())

    def _of_gram(self, gram: np.ndarray) -> Factor:
        sizes = np.sqrt(gram.diagonal().real)
        if not ((sizes > 1e-140) & (sizes < 1e140)).all():
            raise Unsuited
        gram /= sizes
        gram /= sizes[:, None]
        found = factor.full_rank(np.linalg.cholesky(gram).T.conj(), sizes)
        if not found.condition < min(GRAM_CONDITION, 0.1 / self.problem.cutoff):
            raise Unsuited
        return found


class Sketched(Preconditioned):
    """Takes the factor from QR of ST, where S stacks a few count sketches.

    That S is the block construction of Kane and Nelson (2014).
    """

    name = "CG preconditioned by a sparse sign sketch"

    def _factor(self) -> Factor:
        (m, n), generator = self.T.shape, self.problem.generator
        height = sketch_rows(m, n, self.T.work) // SKETCH_NONZEROS
        starts = np.arange(m + 1, dtype=np.int32 if m < 2**31 - 1 else int)
        blocks = []
        for _ in range(SKETCH_NONZEROS):
            signs = generator.choice([-1.0, 1.0], m) / SKETCH_NONZEROS**0.5
            places = generator.integers(height, size=m, dtype=starts.dtype)
            blocks.append(scipy.sparse.csc_array((signs, places, starts), (height, m)))
        sketch = self.T.sketch(blocks)
        if not np.isfinite(sizes := norms(sketch)).all():
            _ = self.T.column_norms  # raises if A itself is not finite
            raise Unsuited
        sketch /= positive(sizes)
        found = factor.rank_revealing(factor.Householder(sketch).R, sizes, self.problem.cutoff)
        # A sketch adds small rows to large ones, and rounding then loses them. QR does not.
        doubtful = found.null is not None or found.condition > GRAM_CONDITION**2
        if doubtful and fits(self.T) and spread(self.bare.row_norms) > scales.GRADED**2:
            raise Unsuited
        return found
