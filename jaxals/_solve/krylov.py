"""Krylov methods, which need only products with A."""

import numpy as np

from jaxals._matrices.host import Bands, Compressed
from jaxals._solve.arrays import Array, Product, norms, positive, spread
from jaxals._solve.conjugate import MARGIN, Descent, conjugate_gradients, lengths, progress
from jaxals._solve.pivoted_cholesky import preconditioner
from jaxals._solve.refinement import EPS, Estimate, Iterate, Problem, Solver, Unsuited, ratio

_UNEVEN = 100  # columns whose sizes differ by more than this factor are worth scaling


class Krylov(Solver):
    """A Krylov method on diag(1 / rows) A diag(1 / columns).

    Dividing by one number keeps every step in the range of A'. Dividing each column by its own
    `sizes` does not, and is right only if A has no null space.
    """

    normal: bool

    def __init__(
        self, problem: Problem, sizes: np.ndarray, scaled: bool, budget: int, early: bool
    ) -> None:
        self.problem, self.budget, self.keeps_nearest = problem, budget, not scaled
        self.stops_early, self.sizes = early, positive(sizes)[:, None]
        if scaled and spread(sizes if self.normal else sizes**2) <= _UNEVEN:
            raise Unsuited
        self.columns = self.sizes if scaled else self.sizes.max(keepdims=True)
        self.rows = np.ones((1, 1)) if self.normal else self.columns
        self.least, self.most, self.exhausted = np.inf, 1.0, False
        self.precondition: Product = lambda S: S

    def correct(self, at: Iterate, estimate: Estimate, limit: int) -> tuple[np.ndarray, Array]:
        problem, A, rows, columns = self.problem, self.problem.A, self.rows, self.columns
        unit = positive(norms(at.R / rows))
        start, b_size = at.X * columns / unit, norms(at.B / rows) / unit
        aim = problem.tolerance.eps * self.aim / (2 if self.normal else 4)
        accuracy = problem.tolerance.accuracy(np)
        by_gradient = problem.tolerance.least_squares and self.normal
        # The target is in the user's units, so a run with scaled columns goes on to full accuracy.
        bound = self.keeps_nearest * at.target / unit / (columns if by_gradient else rows).max()

        def done(now: Descent) -> Array:
            known = now._replace(least=np.minimum(now.least, self.least))
            stable, error = progress(known, start, b_size, aim, self.normal)
            value = lengths(now.s if by_gradient else now.r)
            problem.report(float((value / np.maximum(b_size, 1)).max()))
            self.exhausted = bool(stable.all())
            # A direction with no curvature but rounding is in the null space, where CG diverges.
            lost = now.least < (0 if self.normal else 16 * EPS) * now.most
            return stable | lost | ((value <= 0.9 * bound) & (error <= 0.5 * accuracy))

        inward, outward = 1 / columns, 1 / rows
        found = conjugate_gradients(
            lambda X: A.times(X * inward) * outward,
            at.R / rows / unit,
            done,
            limit,
            adjoint_times=(lambda Y: A.adjoint_times(Y) * inward) if self.normal else None,
            precondition=self.precondition,
        )
        self.least = min(self.least, float(found.least.min()))
        self.most = max(self.most, float(found.most.max()))
        if self.least < np.inf:
            self.condition = max(self.most / self.least, 1) ** (0.5 if self.normal else 1)
        return np.asarray(found.x) * unit / columns, np.asarray(found.steps)


class LeastSquaresCG(Krylov):
    """CGLS (Hestenes and Stiefel, 1952), for any matrix."""

    name = "CGLS"
    normal = uses_gradient = True

    def __init__(self, problem: Problem, scaled: bool, budget: int, early: bool) -> None:
        super().__init__(problem, problem.A.column_norms, scaled, budget, early)

    def estimate(self, at: Iterate) -> Estimate:
        norm, residual, gradient = self.most**0.5, norms(at.R), norms(at.G / self.sizes)
        size = norm * norms(self.sizes * at.X) + norms(at.B)
        # Rounding in r keeps A'r from falling far below eps times `size`. That level counts as
        # converged only after a run whose recursive residuals met the strict test.
        reference = size if self.exhausted else residual
        distance = np.minimum(residual, ratio(gradient, norm * reference) * size)
        seen = np.minimum(norms(at.G / self.columns) / self.least, residual / self.least**0.5)
        error = MARGIN * ratio(seen, np.maximum(norms(self.columns * at.X), norms(at.B) / norm))
        error = np.maximum(error, ratio(gradient / norm, size))
        return Estimate(distance, size, error, ratio(residual, size), at.X[:0])


class PositiveCG(Krylov):
    """CG (Hestenes and Stiefel, 1952), for a positive definite matrix."""

    name = "CG"
    normal = False
    # If A is singular after all, steps on a residual of mere rounding run off in its null space.
    aim = 16

    def __init__(self, problem: Problem, scaled: bool, budget: int, early: bool) -> None:
        A = problem.A
        diagonal = A.diagonal() if isinstance(A, Bands | Compressed) else A.row_norms
        if not ((diagonal > 0) & (diagonal < np.inf)).all():
            raise Unsuited
        super().__init__(problem, np.sqrt(diagonal), scaled, budget, early)

    def estimate(self, at: Iterate) -> Estimate:
        size = self.most * norms(self.sizes * at.X) + norms(at.B / self.sizes)
        seen = norms(at.R / self.rows) / self.least
        error = MARGIN * ratio(seen, norms(self.columns * at.X))
        distance = norms(at.R / self.sizes)
        return Estimate(distance, size, error, np.zeros_like(size), at.X[:0])


class KernelCG(PositiveCG):
    """CG for a dense positive definite matrix, helped by a low-rank approximation."""

    name = "CG preconditioned by randomly pivoted Cholesky"

    def __init__(self, problem: Problem, scaled: bool, budget: int, early: bool) -> None:
        super().__init__(problem, scaled, budget, early)
        A, units = problem.A, np.broadcast_to(self.columns, self.sizes.shape)[:, 0]
        assert isinstance(A, Bands)
        self.precondition, self.most = preconditioner(
            lambda pivots: A.rows(pivots) / units / units[pivots, None],
            (self.sizes[:, 0] / units) ** 2,
            A.dtype,
            problem.generator,
        )
