"""A solve on the host, from NumPy data to a checked answer. Nothing here calls JAX."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxals._matrices.host import Array, Compressed, Entries, HostMatrix, norms
from jaxals._matrices.views import stacked
from jaxals._solve import choice, scales, small_ridge
from jaxals._solve.choice import Maker
from jaxals._solve.factored import ROOM, tall_form
from jaxals._solve.krylov import LeastSquaresCG
from jaxals._solve.refinement import EPS, Problem, Refined, Solver, Unsuited, refine
from jaxals._solve.result import USEFUL, Answer
from jaxals._solve.samples import Samples
from jaxals._solve.verdict import Tolerance
from jaxals._tools import blas

FORMED_AT_ONCE = 256  # an operator of up to this order is written out before any step
_DOMINANT = 100  # a sqrt(ridge) of this many times |A| leaves CG only a few steps
_ANY = 1e9  # an accuracy that every x has


class Options(NamedTuple):
    """A `Request` in plain numbers. `dtype` is that of the user's data."""

    ridge: float
    rtol: float | None
    atol: float
    max_steps: int | None
    positive: bool
    least_squares: bool
    seed: np.ndarray
    dtype: np.dtype


class _Form(NamedTuple):
    """A problem whose solution starts with the user's x, and the solvers to try on it."""

    problem: Problem
    solvers: Iterable[Maker]


def solve(
    A: HostMatrix,
    B: np.ndarray,
    X0: np.ndarray,
    options: Options,
    report: Callable[[float], object] = lambda _: None,
) -> Answer:
    """Solves for each column of B. `report` takes the residual as a share of the first."""
    # On a small problem, waking the threads of BLAS can take fifty times as long as the solve.
    small = A.work < 1e-3 and max(A.shape) * min(A.shape) ** 2 < 5e9
    with np.errstate(all="ignore"), blas.one_thread(small):
        return _Solve(A, B.astype(A.dtype), X0.astype(A.dtype), options, report).run()


class _Solve:
    """Tries solvers in turn, and keeps for each column the best answer."""

    def __init__(
        self,
        A: HostMatrix,
        B: np.ndarray,
        X0: np.ndarray,
        options: Options,
        report: Callable[[float], object],
    ) -> None:
        self.A, self.options, self.precision = A, options, float(np.finfo(options.dtype).eps)
        self.blank = ~B.any(axis=0)
        size = norms(np.where(self.blank, A.times(X0), B) if self.blank.any() and X0.any() else B)
        self.unit = 2 ** np.round(np.log2(np.clip(np.where(size > 0, size, 1), 1e-300, 1e300)))
        self.B, self.X0 = B / self.unit, X0 / self.unit

        self.tolerance = Tolerance(options.rtol, options.atol, options.least_squares, A.eps)
        at_zero = at_start = np.zeros_like(size)
        if options.rtol is not None or not options.least_squares:
            at_zero = self._measured(0 * self.X0)[0]
            at_start = at_zero if at_zero.all() else self._measured(self.X0)[0]
        in_units = self.tolerance._replace(atol=options.atol / self.unit)
        self.accepted = in_units.target(at_zero, at_start)
        self.problem = Problem(
            A=A,
            B=self.B,
            X0=self.X0,
            target=options.atol / self.unit if options.rtol is None else self.accepted,
            tolerance=self.tolerance,
            precision=self.precision,
            generator=np.random.default_rng(options.seed),
            positive=options.positive,
            report=report,
        )
        limit = options.max_steps
        self.limit = 2 * choice.most_steps(A.shape) if limit is None else limit
        self.steps = np.zeros(len(size), int)
        self.used = np.zeros((len(size), len(choice.NAMES)), bool)

    def run(self) -> Answer:
        best = None
        for form in self._forms():
            for solver in self._set_up(form):
                answer, finished = self._attempt(form, solver)
                best = answer if best is None else _better(best, answer)
                if finished or self.steps.max() >= self.limit:
                    return self._final(best)
        assert best is not None
        return self._final(best)

    def _set_up(self, form: _Form) -> Iterator[Solver]:
        for make in form.solvers:
            try:
                yield small_ridge.guarded(make(form.problem))
            except Unsuited:
                # Samples were drawn and factored before proving unsuited, so they count as used.
                self.used[:, choice.NAMES.index(Samples.name)] |= make is Samples

    def _attempt(self, form: _Form, solver: Solver) -> tuple[Answer, bool]:
        """The answer of one solver, and whether no other is needed."""
        refined = refine(form.problem, solver, self.limit - int(self.steps.max()))
        self.steps = self.steps + refined.steps
        self.used[:, choice.NAMES.index(solver.name)] |= refined.steps > 0
        nearest = solver.keeps_nearest or self._recovers(form.problem, solver, refined)
        finished = nearest and bool(refined.balanced.all())
        return self._answer(form, solver, refined, nearest), finished

    def _forms(self) -> Iterator[_Form]:
        A, (m, n) = self.A, self.A.shape
        if not self.options.least_squares and choice.worth_sampling(A):
            yield _Form(self.problem, [Samples])
        if not (isinstance(A, Compressed) or isinstance(tall_form(A), Entries)):
            # Only products are at hand. Writing A out takes min(m, n) of them.
            fits = m * n <= ROOM // 2
            if not fits or (min(m, n) > FORMED_AT_ONCE and not A.dense):
                budget = min(m, n) // 2 if fits else choice.most_steps(A.shape)
                yield from self._forms_of(
                    A, lambda A, pos: choice.iterations(A, pos, budget, not fits)
                )
            if not fits:
                return
            A = Array(A.to_dense(), A.dtype)
        yield from self._forms_of(A, lambda A, pos: choice.choose(A, pos, len(self.unit)))

    def _forms_of(
        self, A: HostMatrix, choose: Callable[[HostMatrix, bool], Iterable[Maker]]
    ) -> Iterator[_Form]:
        def form(**changes: Any) -> _Form:
            problem = dataclasses.replace(self.problem, **changes)
            return _Form(problem, choose(problem.A, problem.positive))

        options, (m, n), k = self.options, A.shape, len(self.unit)
        root, zeros = options.ridge**0.5, np.zeros((m + n, k), A.dtype)
        if root > 0 and root > _DOMINANT * norms(A.column_norms[:, None])[0]:
            # Here x is tiny beside b. This right-hand side has the same normal equations, and is
            # of the size of x, as a start has to be.
            B = np.concatenate([zeros[:m], A.adjoint_times(self.B) / root])
            X0 = np.where(norms(self.X0) * root <= 2 * norms(B), self.X0, 0)
            problem = form(A=stacked(A, root), B=B, X0=X0, ridged=True).problem
            yield _Form(problem, choice.iterations(problem.A, False, choice.most_steps(A.shape)))
        elif root > 0 and m >= n:
            yield form(A=stacked(A, root), B=np.concatenate([self.B, zeros[:n]]), ridged=True)
        elif root > 0:
            # x is the first n entries of the shortest solution z of [A, sqrt(ridge) I] z = b.
            yield form(A=stacked(A.adjoint(), root).adjoint(), X0=zeros, ridged=True)
        elif options.least_squares:
            yield form(A=A)
        elif options.positive or (isinstance(A, Compressed) and A.seems_positive()):
            yield form(A=A, positive=True)
        elif (weights := scales.row_weights(A)) is None:
            yield form(A=A)
        else:
            B = weights[:, None] * self.B
            yield form(A=A.weighted(weights), B=B, target=np.zeros(k))

    def _recovers(self, problem: Problem, solver: Solver, refined: Refined) -> bool:
        """Whether the solver finds a random x from Ax, which shows that A has no null space."""
        if problem.ridged:
            return True
        if not refined.balanced.all():
            return False
        sizes = problem.A.column_norms[:, None]
        x = problem.generator.normal(size=sizes.shape) * (sizes > 0) / scales.positive(sizes)
        x = x.astype(problem.A.dtype)
        probe = dataclasses.replace(problem, B=problem.A.times(x), X0=0 * x, target=np.zeros(1))
        found = refine(probe, solver, solver.budget).X
        return bool(norms(sizes * (found - x))[0] < 1e-2)

    def _measured(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The norm that the tolerance bounds, and |b - Ax|."""
        R = self.B - self.A.times(X) if X.any() else self.B
        if not self.options.least_squares:
            return norms(R), norms(R)
        return norms(self.A.adjoint_times(R) - self.options.ridge * X), norms(R)

    def _answer(self, form: _Form, solver: Solver, refined: Refined, nearest: bool) -> Answer:
        """Judges the x that the user will get, rounded to their type, on their own problem."""
        options, (m, n), k = self.options, self.A.shape, len(self.unit)
        exact, value, residual = refined.X[:n], refined.value, refined.residual
        X = (exact * self.unit).astype(options.dtype)
        if form.problem.A is not self.A or self.precision > EPS:
            value, residual = self._measured(X / self.unit)
        top, limits = abs(X).max(axis=0), np.finfo(options.dtype)
        lost = (top < limits.tiny / limits.eps) & exact.any(axis=0) & ~self.blank
        finite = np.isfinite(top) & np.isfinite(residual) & ~lost

        error = np.maximum(refined.error, self.precision / 2)
        known = refined.balanced & (solver.rank >= 0 or not np.isnan(solver.condition))
        spent = (self.steps >= self.limit) | (refined.steps >= solver.budget)
        return Answer(
            X=X,
            steps=self.steps,
            residual=np.where(finite, residual * self.unit, np.inf),
            value=value * self.unit,
            code=self.tolerance.status(
                met=value <= self.accepted,
                stable=refined.stable,
                balanced=refined.balanced,
                error=error,
                spent=spent & ~refined.balanced,
                finite=finite,
            ),
            condition=np.full(k, solver.condition),
            error=np.where(known, error, np.nan),
            nearest=np.full(k, nearest),
            deficient=np.full(k, 0 <= solver.rank < min(m, n)),
            full_rank=np.full(k, solver.rank == min(m, n)),
            used=self.used,
        )

    def _final(self, best: Answer) -> Answer:
        undetermined = best.deficient & (best.error >= 1) & (self.options.rtol is not None)
        if undetermined.any() and self.steps.max() < self.limit:
            # The data do not fix x, so any that meets the tolerance will do. CGLS's is short.
            problem = dataclasses.replace(
                self.problem, tolerance=self.tolerance._replace(rtol=_ANY)
            )
            short, _ = self._attempt(_Form(problem, ()), LeastSquaresCG(problem, False, 1000, True))
            met = undetermined & (short.value <= self.accepted * self.unit)
            short = short._replace(code=0 * short.code, error=np.nan, deficient=best.deficient)
            best = _where(met, short, best)
        best = best._replace(steps=self.steps, used=self.used)
        m, n = self.A.shape
        if not (self.options.ridge > 0 and m < n and self.X0.any()):
            return best
        # The wide ridge form always starts from zero, so check whether x0 was an answer already.
        value, residual = self._measured(self.X0)
        error = norms(self.X0 - best.X / self.unit) / norms(best.X / self.unit)
        good = (value <= self.problem.target) & ((error <= USEFUL) | (best.code != 0))
        kept = good | ((best.code != 0) & (value * self.unit < best.value))
        start = best._replace(
            X=(self.X0 * self.unit).astype(best.X.dtype),
            steps=np.where(good, 0, best.steps),
            residual=residual * self.unit,
            value=value * self.unit,
            code=np.where(good, 0, best.code),
            error=np.where(best.code == 0, best.error + error, np.nan),
        )
        return _where(kept, start, best)


def _better(old: Answer, new: Answer) -> Answer:
    """For each column, the answer that converged, is nearest x0, has full rank or errs less."""

    def faults(answer: Answer) -> np.ndarray:
        unconverged = answer.code != 0
        return 4 * unconverged + ~unconverged * (2 * ~answer.nearest + ~answer.full_rank)

    closer = np.where(new.code == 0, ~(old.error < new.error), ~(2 * old.value < new.value))
    return _where((faults(new) < faults(old)) | ((faults(new) == faults(old)) & closer), new, old)


def _where(condition: np.ndarray, chosen: Answer, otherwise: Answer) -> Answer:
    pairs = zip(chosen[:-1], otherwise[:-1], strict=True)
    return Answer(*(np.where(condition, a, b) for a, b in pairs), chosen.used)  # type: ignore[call-arg]
