"""What a solver is, and the iterative refinement that runs any of them to a tolerance."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxals._matrices.host import HostMatrix
from jaxals._matrices.host.base import EPS
from jaxals._solve.arrays import Array, norms, positive
from jaxals._solve.verdict import STABLE, Tolerance

Report = Callable[[float], object]
Unsuited = np.linalg.LinAlgError  # what a solver raises if it cannot be set up for a matrix

_ROUNDS = 50
_RETRIES = 4  # the rounds that a hidden error gets, although the norms show no gain


@dataclasses.dataclass(frozen=True)
class Problem:
    """min |AX - B| nearest X0, with one problem in each column.

    Attributes:
        target: The bound on |b - Ax|, or on |A'(b - Ax)| for least squares. At 0, only a
            backward stable x will do.
        precision: The eps of the user's data.
        ridged: Whether the `Stacked` in A is the user's ridge, so that x has no part in the null
            space of its top.
        report: Takes the residual, as a share of the first.
    """

    A: HostMatrix
    B: np.ndarray
    X0: np.ndarray
    target: np.ndarray
    tolerance: Tolerance
    precision: float
    generator: np.random.Generator
    positive: bool = False
    ridged: bool = False
    report: Report = lambda _: None

    @property
    def cutoff(self) -> float:
        """See `rank_cutoff`."""
        return rank_cutoff(self.precision, max(self.A.shape))


def rank_cutoff(precision: float, length: int) -> float:
    """The share of the largest singular value that is rounding, in the data or in long sums."""
    return max(4 * precision, EPS * max(30, length**0.5))


class Iterate(NamedTuple):
    """X with its right-hand sides, R = B - AX, G = A'R if needed, and the target."""

    X: np.ndarray
    B: np.ndarray
    R: np.ndarray
    G: np.ndarray
    target: np.ndarray


class Estimate(NamedTuple):
    """What a solver can tell of each column of an iterate, with the columns of A at one size.

    Attributes:
        distance, size: Their ratio is the backward error.
        error: The relative error in x that further steps could remove.
        misfit: The residual that no x removes, as a share of `size`. It makes x more sensitive.
        work: What `Solver.correct` goes on from.
    """

    distance: np.ndarray
    size: np.ndarray
    error: np.ndarray
    misfit: np.ndarray
    work: np.ndarray


class Solver(abc.ABC):
    """An approximate pseudo-inverse of one matrix.

    Attributes:
        name: How `Solution.picked` describes it.
        uses_gradient: Whether `estimate` reads G.
        condition: An estimate of the condition number of the scaled A, or NaN.
        fit_condition: A larger one, if any, by whose square a residual makes x more sensitive.
        rank: The numerical rank, or -1 if it is not known.
        budget: The steps after which another solver should take over.
        aim: The backward error at which refinement stops, in units of eps.
        stops_early: Whether its estimate of the error is good enough to stop at a target.
        keeps_nearest: Whether corrections are sure to stay out of the null space of A.
    """

    name: str
    problem: Problem
    uses_gradient = False
    condition = np.nan
    fit_condition = 0.0
    rank = -1
    budget = 2**62
    aim = 2
    stops_early = True
    keeps_nearest = True

    def rounding_error(self, at: Iterate, estimate: Estimate, eps: float) -> np.ndarray:
        """Wedin's first-order bound on the error that a backward error of eps / 2 leaves in x."""
        excess = np.maximum(estimate.misfit - STABLE * eps, 0)
        condition = 0.0 if np.isnan(self.condition) else self.condition
        return eps / 2 * (condition + np.square(max(condition, self.fit_condition)) * excess)

    @abc.abstractmethod
    def estimate(self, at: Iterate) -> Estimate:
        """Judges an iterate, without a product with A."""

    def correct(self, at: Iterate, estimate: Estimate, limit: int) -> tuple[np.ndarray, Array]:
        """The change to X, and the steps taken. A direct solver has found it in `estimate`."""
        return estimate.work, 1


@dataclasses.dataclass
class Refined:
    """The outcome for each column.

    Attributes:
        value: The norm that the target bounds.
        error: The estimate of the relative error in x.
        stable: Whether x is a backward stable answer. For `solve` that needs consistent equations.
        balanced: Whether x is stable or meets the target, and passes `Tolerance.balanced`. No
            other solver could then do much better.
    """

    X: np.ndarray
    value: np.ndarray
    residual: np.ndarray
    error: np.ndarray
    steps: np.ndarray
    stable: np.ndarray
    balanced: np.ndarray


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A quotient in which 0 / 0 is 0."""
    return np.where(above == 0, 0, above / below)


def refine(solver: Solver, problem: Problem, limit: int) -> Refined:
    """Corrects x from its fresh residual until it is good enough, or no longer improves."""
    B, k, limit = problem.B, problem.B.shape[1], min(limit, solver.budget)
    eps, accuracy = problem.tolerance.eps, problem.tolerance.accuracy(np)
    X, least_squares = np.array(problem.X0), problem.tolerance.least_squares
    if solver.rank == len(X):
        X[:, ~B.any(axis=0)] = 0
    value, residual, error = np.full((3, k), np.inf)
    best = Refined(X.copy(), value, residual, error, np.zeros(k, int), *np.zeros((2, k), bool))
    live, last = np.arange(k), np.full((3, k), np.inf)
    for turn in range(_ROUNDS):
        at = _iterate(problem, solver, X, live)
        estimate, residual, target = solver.estimate(at), norms(at.R), at.target
        value = norms(at.G) if least_squares else residual
        if turn == 0:
            first = value.max()
            # With b = 0 and x on its way to 0, only the start gives the problem a size.
            least_size = np.where(B.any(axis=0), 0, estimate.size)
        problem.report(value.max() / first)
        backward = ratio(estimate.distance, np.maximum(estimate.size, least_size[live]))
        met = (value <= target) & (estimate.error <= accuracy)
        solved = least_squares | (estimate.misfit <= STABLE * eps + 4 * problem.precision)
        settled = met | (backward <= STABLE * eps)
        balanced = settled & (settled.any() and _balanced(problem, solver, at, live))
        hidden = settled & ~balanced  # an error that the norms do not show

        now = np.stack([backward, estimate.distance, value])
        better = (now[:2] < last[:2]).any(axis=0) | (turn == 0)
        # A balanced x is never given up for one that is not.
        better = np.where(balanced == best.balanced[live], better | met & balanced, balanced)
        kept = live[better]
        best.X[:, kept], best.value[kept] = X[:, better], value[better]
        best.residual[kept] = residual[better]
        best.stable[kept] = (solved & (backward <= STABLE * eps))[better]
        best.balanced[kept] = balanced[better]
        if balanced.any():
            best.error[kept] = (estimate.error + solver.rounding_error(at, estimate, eps))[better]

        # Equations that are left unmet get one more try before they are called unsolvable.
        stable = (backward <= solver.aim * eps) & np.where(target == 0, solved, value <= target)
        going = ~((met | stable) & balanced) & (now < last / 2).any(axis=0)
        going = (going | hidden & (turn < _RETRIES)) & (best.steps[live] < limit)
        if not going.any():
            break
        at = at._replace(target=np.where(hidden, 0, target))
        live, last = live[going], np.minimum(now, last)[:, going]
        at = Iterate(*(part[..., going] for part in at)) if not going.all() else at
        estimate = Estimate(*(part[..., going] for part in estimate))
        change, steps = solver.correct(at, estimate, limit - int(best.steps[live].max()))
        X = at.X + change
        best.steps[live] += steps
    return best


def _iterate(problem: Problem, solver: Solver, X: np.ndarray, live: np.ndarray) -> Iterate:
    A, B, target = problem.A, problem.B[:, live], problem.target[live] * solver.stops_early
    if solver.uses_gradient or problem.tolerance.least_squares:
        return Iterate(X, B, *(A.residuals(B, X) if X.any() else (B, A.adjoint_times(B))), target)
    return Iterate(X, B, B - A.times(X) if X.any() else B, X[:0], target)


def _balanced(problem: Problem, solver: Solver, at: Iterate, live: np.ndarray) -> np.ndarray:
    A, tolerance = problem.A, problem.tolerance
    # An equation's terms are at least its right-hand side, which often spares the passes over A.
    if (abs(at.R) <= tolerance.shares(np)[0] * abs(at.B)).all():
        return np.ones(len(live), bool)
    # With b = 0 and x on its way to 0, only the start gives the unknowns a size.
    X = abs(at.X) + abs(problem.X0[:, live]) * ~at.B.any(axis=0)
    sizes = positive(A.column_norms)[:, None]
    fit = solver.rank < len(at.R)
    if solver.rank < 0:
        fit = solver.uses_gradient and bool(tolerance.even(A.row_norms, A.shape[1]))
    # The unknowns that a ridge adds to a wide A are not the user's.
    n = A.shape[1] - A.shape[0] * (problem.ridged and A.shape[0] < A.shape[1])
    return tolerance.balanced(A.times, lambda Y: A.adjoint_times(Y)[:n], sizes, X, at.B, at.R, fit)
