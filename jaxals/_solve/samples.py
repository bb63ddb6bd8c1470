"""Block Kaczmarz steps on a consistent tall system, with a block that fixes every unknown."""

import dataclasses

import numpy as np

from jaxals._matrices import host
from jaxals._solve import refinement, scales
from jaxals._solve.arrays import Array, norms, positive, spread
from jaxals._solve.factored import Factored, Normal, Orthogonal
from jaxals._solve.refinement import EPS, Estimate, Iterate, Problem, Solver, Unsuited


def sample_rows(n: int) -> int:
    """The rows of a sample: enough that it is about as well conditioned as A."""
    return 2 * n + 32


class Samples(Solver):
    """Projects x on the solutions of about 2n random rows. Only the check reads the others."""

    name = "block steps on samples of the rows"

    def __init__(self, problem: Problem) -> None:
        self.problem, A, (m, n) = problem, problem.A, problem.A.shape
        assert isinstance(A, host.Bands)
        self.indices = np.sort(problem.generator.choice(m, sample_rows(n), replace=False))
        rows = A.rows(self.indices)
        self.sizes = norms(rows)[:, None] * (m / len(rows)) ** 0.5
        if not ((self.sizes > 0) & (self.sizes < np.inf)).all():
            raise Unsuited
        sizes = positive(norms(rows.T))[:, None]
        self.units = sizes if spread(sizes) > scales.GRADED else np.ones((1, 1))
        rows = rows / self.units
        self.block = dataclasses.replace(
            problem, A=host.Array(rows, A.dtype), report=lambda _: None
        )
        try:
            self.inner: Factored = Normal(self.block)
        except Unsuited:
            self.inner = Orthogonal(self.block)
        if self.inner.rank < n:
            raise Unsuited
        self.condition, self.rank = self.inner.condition, n

    def estimate(self, at: Iterate) -> Estimate:
        residual, x_size = norms(at.R), norms(self.sizes * at.X)
        size = len(at.X) ** 0.5 * x_size + norms(at.B)
        error = self.condition * refinement.ratio(
            residual, self.inner.factor.norm * x_size + norms(at.B)
        )
        # The equations agree only to the precision of the data.
        distance = residual * min(1, 32 * EPS / self.block.precision)
        return Estimate(distance, size, error, refinement.ratio(residual, size), at.X[:0])

    def correct(self, at: Iterate, estimate: Estimate, limit: int) -> tuple[np.ndarray, Array]:
        B = at.R[self.indices] / self.units
        block = dataclasses.replace(self.block, B=B, X0=0 * at.X, target=0 * at.target)
        return refinement.refine(self.inner, block, self.budget).X, 1
