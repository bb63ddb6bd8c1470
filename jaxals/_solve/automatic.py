"""A solve on the host, from NumPy data to a checked answer. Nothing here calls JAX."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxals._matrices.host import Array, Compressed, Entries, HostMatrix
from jaxals._matrices.views import stacked
from jaxals._solve import choice, scales, small_ridge
from jaxals._solve.arrays import norms, positive
from jaxals._solve.choice import Maker
from jaxals._solve.factored import ROOM, tall_form
from jaxals._solve.krylov import LeastSquaresCG
from jaxals._solve.refinement import EPS, Problem, Refined, Report, Solver, Unsuited, refine
from jaxals._solve.request import Request
from jaxals._solve.result import Answer, unsolved
from jaxals._solve.samples import Samples
from jaxals._solve.verdict import Tolerance, status
from jaxals._tools import blas

Plan = tuple[Problem, Iterable[Maker]]  # a problem whose solution starts with x, and its solvers

_DOMINANT = 100  # a sqrt(ridge) of this many times |A| leaves CG only a few steps
_ANY = 1e9  # an rtol so loose that the estimated error in x never counts


def solve(
    A: HostMatrix,
    B: np.ndarray,
    X0: np.ndarray | None,
    request: Request,
    report: Report | None = None,
) -> Answer:
    """Solves for each column of B. `report` takes the residual as a share of the first."""
    # On a small problem, waking the threads of BLAS can take fifty times as long as the solve.
    small = A.work < 1e-3 and max(A.shape) * min(A.shape) ** 2 < 5e9
    X0 = np.zeros((A.shape[1], B.shape[1])) if X0 is None else X0
    with np.errstate(all="ignore"), blas.one_thread(small):
        answer = _Solve(A, B, X0, request, report or (lambda _: None)).run()
        return answer.where(True, unsolved(X0.shape, B.dtype))


class _Solve:
    """Tries solvers in turn, and keeps for each column the best answer."""

    def __init__(
        self, A: HostMatrix, B: np.ndarray, X0: np.ndarray, request: Request, report: Report
    ) -> None:
        self.dtype, self.ridge, self.blank = B.dtype, float(request.ridge or 0), ~B.any(axis=0)
        B, X0 = B.astype(A.dtype), X0.astype(A.dtype)
        size = norms(np.where(self.blank, A.times(X0), B) if self.blank.any() and X0.any() else B)
        self.unit = 2 ** np.round(np.log2(np.clip(np.where(size > 0, size, 1), 1e-300, 1e300)))
        B, X0, atol = B / self.unit, X0 / self.unit, float(request.atol) / self.unit

        rtol = None if request.rtol is None else float(request.rtol)
        tolerance = Tolerance(rtol, float(request.atol), request.least_squares, A.eps)
        self.measured = functools.partial(
            tolerance.measured, A.times, A.adjoint_times, self.ridge, B
        )
        at_zero = at_start = np.zeros_like(size)
        if rtol is not None or not request.least_squares:
            at_zero = self.measured(0 * X0)[0]
            at_start = at_zero if at_zero.all() else self.measured(X0)[0]
        self.accepted = tolerance._replace(atol=atol).target(at_zero, at_start)
        target, precision = atol if rtol is None else self.accepted, float(np.finfo(self.dtype).eps)
        generator = np.random.default_rng(
            [0, 0] if request.key is None else np.asarray(request.key)
        )
        self.problem = Problem(
            A, B, X0, target, tolerance, precision, generator, request.positive, report=report
        )
        limit = request.max_steps
        self.limit = 2 * choice.most_steps(A.shape) if limit is None else int(limit)
        self.steps, self.used = np.zeros((2, len(size)), int)

    def run(self) -> Answer:
        best, user = None, self.problem
        for solver in self._solvers():
            answer, finished = self._attempt(solver)
            best = answer if best is None else _better(best, answer)
            if finished or self.steps.max() >= self.limit:
                break
        assert best is not None
        undetermined = best.deficient & (best.error >= 1) & (user.tolerance.rtol is not None)
        if undetermined.any() and self.steps.max() < self.limit:
            # The data do not fix x, so any x that meets the tolerance will do.
            # CGLS finds a short one.
            problem = dataclasses.replace(user, tolerance=user.tolerance._replace(rtol=_ANY))
            short, _ = self._attempt(LeastSquaresCG(problem, False, 1000, True))
            met = undetermined & (short.value <= self.accepted * self.unit)
            best = short._replace(code=0, error=np.nan, deficient=True).where(met, best)
        return best._replace(steps=self.steps, used=self.used)

    def _solvers(self) -> Iterator[Solver]:
        for problem, makers in self._plans():
            for make in makers:
                try:
                    yield small_ridge.guarded(make(problem))
                except Unsuited:
                    # A sample is factored before it proves unsuited, so it counts as used.
                    self.used |= choice.BITS[Samples.name] * (make is Samples)

    def _plans(self) -> Iterator[Plan]:
        A, (m, n) = self.problem.A, self.problem.A.shape
        if not self.problem.tolerance.least_squares and choice.worth_sampling(A):
            yield self.problem, [Samples]
        if not (isinstance(A, Compressed) or isinstance(tall_form(A), Entries)):
            # Only products are at hand. Writing A out takes min(m, n) of them.
            fits = m * n <= ROOM // 2
            if not fits or (min(m, n) > choice.FORMED_AT_ONCE and not A.dense):
                budget = min(m, n) // 2 if fits else choice.most_steps(A.shape)
                yield self._plan(A, lambda A, pos: choice.iterations(A, pos, budget, not fits))
            if not fits:
                return
            A = Array(A.to_dense(), A.dtype)
        yield self._plan(A, lambda A, pos: choice.choose(A, pos, len(self.unit)))

    def _plan(self, A: HostMatrix, choose: Callable[[HostMatrix, bool], Iterable[Maker]]) -> Plan:
        """Puts the ridge into A, or brings the equations to one size."""
        user, (m, n), k = self.problem, A.shape, len(self.unit)
        root, zeros = self.ridge**0.5, np.zeros((m + n, k), A.dtype)
        changed = functools.partial(dataclasses.replace, user, A=A, ridged=root > 0)
        if root > 0 and root > _DOMINANT * norms(A.column_norms[:, None])[0]:
            # Here x is tiny beside b. This right-hand side has the same normal equations, and is
            # of the size of x, as a start has to be.
            B = np.concatenate([zeros[:m], A.adjoint_times(user.B) / root])
            X0 = np.where(norms(user.X0) * root <= 2 * norms(B), user.X0, 0)
            problem = changed(A=stacked(A, root), B=B, X0=X0)
            return problem, choice.iterations(problem.A, False, choice.most_steps(A.shape))
        if root > 0 and m >= n:
            problem = changed(A=stacked(A, root), B=np.concatenate([user.B, zeros[:n]]))
        elif root > 0:
            # x is the first n entries of the shortest solution z of [A, sqrt(ridge) I] z = b. A
            # start must lie in the row space, as this one does. If x0 is the answer, it is z.
            M, Z = stacked(A.adjoint(), root).adjoint(), zeros
            if user.X0.any():
                Z = M.adjoint_times((user.B - A.times(user.X0)) / self.ridge)
                Z = np.where(norms(user.B - M.times(Z)) < 1e-3 * norms(user.B), Z, 0)
            problem = changed(A=M, X0=Z)
        elif user.tolerance.least_squares:
            problem = changed()
        elif user.positive or (isinstance(A, Compressed) and A.seems_positive()):
            problem = changed(positive=True)
        elif (weights := scales.row_weights(A)) is None:
            problem = changed()
        else:
            problem = changed(
                A=A.weighted(weights), B=weights[:, None] * user.B, target=np.zeros(k)
            )
        return problem, choose(problem.A, problem.positive)

    def _attempt(self, solver: Solver) -> tuple[Answer, bool]:
        """The answer of one solver, and whether no other is needed.

        It judges the x that the user will get, rounded to their type, on their own problem.
        """
        refined = refine(solver, solver.problem, self.limit - int(self.steps.max()))
        self.steps = self.steps + refined.steps
        self.used |= choice.BITS[solver.name] * (refined.steps > 0)
        nearest = solver.keeps_nearest or _recovers(solver.problem, solver, refined)

        user, k, limits = self.problem, len(self.unit), np.finfo(self.dtype)
        exact, value, residual = refined.X[: len(user.X0)], refined.value, refined.residual
        X = (exact * self.unit).astype(self.dtype)
        if solver.problem.A is not user.A or user.precision > EPS:
            value, residual = self.measured(X / self.unit)
        top = abs(X).max(axis=0)
        lost = (top < limits.tiny / limits.eps) & exact.any(axis=0) & ~self.blank
        finite = np.isfinite(top) & np.isfinite(residual) & ~lost

        error, balanced = np.maximum(refined.error, user.precision / 2), refined.balanced
        known = balanced & (solver.rank >= 0 or not np.isnan(solver.condition))
        spent = (self.steps >= self.limit) | (refined.steps >= solver.budget)
        converged = user.tolerance.converged(
            value <= self.accepted, refined.stable, balanced, error
        )
        answer = Answer(
            X=X,
            steps=self.steps,
            residual=np.where(finite, residual * self.unit, np.inf),
            value=value * self.unit,
            code=status(converged, spent & ~balanced, finite),
            condition=np.full(k, solver.condition),
            error=np.where(known, error, np.nan),
            nearest=np.full(k, nearest),
            deficient=np.full(k, 0 <= solver.rank < min(user.A.shape)),
            full_rank=np.full(k, solver.rank == min(user.A.shape)),
            used=self.used,
        )
        return answer, nearest and bool(balanced.all())


def _recovers(problem: Problem, solver: Solver, refined: Refined) -> bool:
    """Whether the solver finds a random x from Ax, which shows that A has no null space."""
    if problem.ridged or not refined.balanced.all():
        return problem.ridged
    sizes = problem.A.column_norms[:, None]
    x = problem.generator.normal(size=sizes.shape) * (sizes > 0) / positive(sizes)
    x = x.astype(problem.A.dtype)
    probe = dataclasses.replace(problem, B=problem.A.times(x), X0=0 * x, target=np.zeros(1))
    return bool(norms(sizes * (refine(solver, probe, solver.budget).X - x))[0] < 1e-2)


def _better(old: Answer, new: Answer) -> Answer:
    """For each column, the answer that converged, is nearest x0, has full rank or errs less."""

    def faults(answer: Answer) -> np.ndarray:
        return np.where(answer.code != 0, 4, 2 * ~answer.nearest + ~answer.full_rank)

    closer = np.where(new.code == 0, ~(old.error < new.error), ~(2 * old.value < new.value))
    return new.where((faults(new) < faults(old)) | ((faults(new) == faults(old)) & closer), old)
