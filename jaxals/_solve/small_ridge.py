"""A small ridge on a rank-deficient matrix.

The solution has no part in the null space of A. But only the ridge holds it out of that space, so
rounding enters there magnified by |A|^2 / ridge, unless the space is found and left out.
"""

import contextlib
import dataclasses

import numpy as np

from jaxals._matrices.views import Stacked
from jaxals._solve import factor, factored
from jaxals._solve.factor import Factor
from jaxals._solve.factored import Factored, Normal, Orthogonal, Preconditioned, Sketched
from jaxals._solve.refinement import EPS, Problem, Solver, Unsuited

_HARMLESS = 300  # up to this condition number, with the ridge, the null space can stay


class _InRowSpace(Preconditioned):
    """Adds the ridge to a factor of T that has left the null space out."""

    def __init__(self, problem: Problem, bare: Factored) -> None:
        self.name, self._bare = bare.name, bare.factor
        super().__init__(problem)

    def _factor(self) -> Factor:
        assert isinstance(self.T, Stacked)
        bare, root = self._bare, self.T.root
        sizes = np.hypot(bare.sizes, root)
        L = np.asarray(np.linalg.qr(np.vstack([np.eye(len(bare.R)), root * bare.P]), "r"))
        R, P = L @ bare.R * (bare.sizes / sizes), np.linalg.solve(L.T, bare.P.T).T
        norm = factor.spectral_norm(R) or 1.0
        condition = max(norm * factor.spectral_norm(sizes[:, None] * P), 1.0)
        return Factor(sizes, R, P, norm, condition, null=bare.null)


def guarded(solver: Solver) -> Solver:
    """The solver, or in its place one that keeps out of the null space under a small ridge."""
    if not (isinstance(solver, Factored) and solver.problem.ridged):
        return solver
    if solver.factor.null is None and solver.condition <= _HARMLESS:
        return solver
    T, (m, n) = solver.bare, solver.bare.shape
    problem = dataclasses.replace(solver.problem, A=T, ridged=False, precision=EPS)
    sketched = m > 2 * factored.sketch_rows(m, n, T.work)
    makers: list[type[Factored]] = [Normal, *[Sketched] * sketched]
    for make in makers + [Orthogonal] * factored.fits(T):
        with contextlib.suppress(Unsuited):
            bare = make(problem)
            # Without a clear gap, what looks like a null space may be part of the answer.
            clear = bare.factor.null is not None and bare.condition < factored.GRAM_CONDITION
            return _InRowSpace(solver.problem, bare) if clear else solver
    return solver
