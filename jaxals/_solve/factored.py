"""Least squares through a triangular factor: of A itself, of A'A, or of a sketch of A.

Each solver factors the tall T, which is A or A', with its columns scaled to norm 1.
"""

import abc
import dataclasses

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxals._matrices.host import Entries, HostMatrix, norms
from jaxals._matrices.views import Stacked
from jaxals._solve import factor
from jaxals._solve.conjugate import conjugate_gradients, lengths
from jaxals._solve.factor import Factor, adjoint_times
from jaxals._solve.refinement import EPS, Estimate, Iterate, Problem, Solver, Unsuited, ratio

GRADED = 1e3  # rows whose norms differ by more than this factor are in different units
SKETCH_NONZEROS = 4  # in each column of S
_GRAM_CONDITION = 1e7  # beyond this, rounding in A'A hides the smallest singular values
_RIDGE_CONDITION = 300  # beyond this, a ridge alone lets rounding into the null space of A
_SKETCH_ENTRIES = 2**27
_INNER_STEPS = 200


def tall_form(A: HostMatrix) -> HostMatrix:
    """Whichever of A and A' has no more columns than rows."""
    return A if A.shape[0] >= A.shape[1] else A.adjoint()


def sketch_rows(m: int, n: int) -> int:
    """The height of a sketch. With d rows, a step of CG shrinks the error by sqrt(n / d)."""
    wanted = max(12 * n + 200, min(m // 12, 40 * n))
    return max(4 * n, min(wanted, _SKETCH_ENTRIES // n))


class Factored(Solver):
    """A solver that has a `Factor` of T."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.T = problem, tall_form(problem.A)
        self.tall = self.T is problem.A
        self.factor = self._factor()
        if problem.ridged and self.factor.null is None and self.factor.condition > _RIDGE_CONDITION:
            self._keep_out_of_null_space()
        self.condition, null = self.factor.condition, self.factor.null
        self.rank = self.T.shape[1] - (0 if null is None else null.dimension)
        self.minimises = self.tall

    @abc.abstractmethod
    def _factor(self) -> Factor:
        """Factors T."""

    def _projected(self, at: Iterate) -> np.ndarray:
        """Q'R, for a tall A."""
        return adjoint_times(self.factor.P, at.G)

    def start(self, X0: np.ndarray) -> np.ndarray:
        null = self.factor.null
        return null.removed_from(X0) if null and self.tall and self.problem.ridged else X0

    def estimate(self, at: Iterate) -> Estimate:
        found, units = self.factor, factor.positive(self.factor.sizes)[:, None]
        if self.tall:
            Y, x_size, b_size = self._projected(at), norms(found.sizes[:, None] * at.X), norms(at.B)
            distance, change = norms(Y), norms(units * (found.P @ Y))
        else:
            Y, x_size, b_size = adjoint_times(found.P, at.R), norms(at.X), norms(at.B / units)
            R = at.R if found.null is None else found.null.removed_from(at.R)
            distance = np.minimum(norms(R / units), norms(adjoint_times(found.R, Y)))
            change = norms(Y)
        size = found.norm * x_size + b_size
        # Where rounding in A'r may be all that Y holds, the estimate of Karlson and Walden (1997)
        # tells.
        residual = norms(at.R)
        unclear = (distance > EPS * size) & (distance < 100 * EPS * self.condition * residual)
        if self.tall and self.uses_gradient and unclear.any():
            dampings = (found.norm * residual / size)[unclear]
            distance[unclear] = found.damped_norms(Y[:, unclear], dampings)
        return Estimate(distance, size, ratio(found.norm * change, size), Y)

    def _keep_out_of_null_space(self) -> None:
        """A ridge solution has no part in the null space of A, whatever rounding puts there."""
        assert isinstance(self.T, Stacked)
        bare = dataclasses.replace(self.problem, A=self.T.top, ridged=False, precision=EPS)
        m, n = bare.A.shape
        try:
            Normal(bare)
        except Unsuited:
            found = (Sketched if m > 2 * sketch_rows(m, n) else Orthogonal)(bare).factor
            if found.null is not None and found.condition < _GRAM_CONDITION:
                self.factor = self.factor.without(found.null)


class Orthogonal(Factored):
    """Householder QR, with pivoting where the rank or the sizes of the rows call for it."""

    name = "a direct QR factorisation"

    def _factor(self) -> Factor:
        sizes, cutoff = self.T.column_norms, self.problem.cutoff
        M = np.divide(self.T.to_dense(), factor.positive(sizes), order="F")
        if factor.spread(norms(M.T)) <= GRADED:
            Q = factor.Householder(M)
            self._times, self._adjoint_times = Q.times, Q.adjoint_times
            return factor.rank_revealing(Q.R, sizes, cutoff)
        # Small rows count as much as large ones towards the rank.
        even = self.T.to_dense() / factor.positive(self.T.row_norms)[:, None]
        even /= factor.positive(norms(even))
        basis, R, order = factor.graded_qr(M)
        self._times, self._adjoint_times = basis.__matmul__, lambda B: adjoint_times(basis, B)
        rank, condition = max(
            (factor.rank_and_condition(form, cutoff) for form in (R, even)),
            key=lambda found: (found[0], -found[1]),
        )
        return factor.truncated(R[:, np.argsort(order)], sizes, cutoff, rank, condition)

    def _projected(self, at: Iterate) -> np.ndarray:
        Y, rotation = self._adjoint_times(at.R), self.factor.rotation
        return Y if rotation is None else adjoint_times(rotation, Y)

    def correct(
        self, at: Iterate, estimate: Estimate, target: np.ndarray, fall: np.ndarray, limit: int
    ) -> tuple[np.ndarray, int]:
        Y, rotation = estimate.work, self.factor.rotation
        if self.tall:
            return self.factor.P @ Y, 1
        return self._times(Y if rotation is None else rotation @ Y), 1


class Preconditioned(Factored):
    """CG on P'T'TP y = P'A'r, for a rough factor. Refined, this is backward stable.

    It is SPIR, of Epperly, Meier and Nakatsukasa (2024). A step reads A once.
    """

    T: Entries

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.uses_gradient = self.tall

    def correct(
        self, at: Iterate, estimate: Estimate, target: np.ndarray, fall: np.ndarray, limit: int
    ) -> tuple[np.ndarray, np.ndarray]:
        P, length = self.factor.P, norms(estimate.work)
        unit = np.where(length > 0, length, 1)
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
        m, n = self.T.shape
        if self.T.dense and m > 16 * n > 1600:
            # A few rows tell, at a small part of the cost, whether the whole is likely to serve.
            rows = self.T.rows(np.sort(self.problem.generator.choice(m, 2 * n, replace=False)))
            self._of_gram(rows.conj().T @ rows)
        return self._of_gram(self.T.gram())

    def _of_gram(self, gram: np.ndarray) -> Factor:
        sizes = np.sqrt(gram.diagonal().real)
        if not ((sizes > 1e-140) & (sizes < 1e140)).all():
            raise Unsuited
        gram /= sizes
        gram /= sizes[:, None]
        # Seen in Fortran order, this Hermitian array is its own conjugate.
        potrf = scipy.linalg.get_lapack_funcs("potrf", (gram,))
        R, failed = potrf(gram.T, overwrite_a=True)
        if failed:
            raise Unsuited
        found = factor.full_rank(R.conj(), sizes)
        if not found.condition < min(_GRAM_CONDITION, 0.1 / self.problem.cutoff):
            raise Unsuited
        return found


class Sketched(Preconditioned):
    """Takes the factor from QR of ST, where S stacks a few count sketches (Kane and Nelson)."""

    name = "CG preconditioned by a sparse sign sketch"

    def _factor(self) -> Factor:
        (m, n), generator = self.T.shape, self.problem.generator
        height, starts = sketch_rows(m, n) // SKETCH_NONZEROS, np.arange(m + 1)
        blocks = []
        for _ in range(SKETCH_NONZEROS):
            signs = generator.choice([-1.0, 1.0], m) / SKETCH_NONZEROS**0.5
            places = generator.integers(height, size=m)
            blocks.append(scipy.sparse.csc_array((signs, places, starts), (height, m)))
        sketch = self.T.sketch(blocks)
        if not np.isfinite(norms(sketch)).all():
            _ = self.T.column_norms  # names the fault in A
            raise Unsuited
        return factor_of_sketch(sketch, self.problem.cutoff)


def factor_of_sketch(sketch: np.ndarray, cutoff: float) -> Factor:
    """The factor of T, from ST, which is overwritten."""
    sizes = norms(sketch)
    sketch /= factor.positive(sizes)
    return factor.rank_revealing(factor.Householder(sketch).R, sizes, cutoff)
