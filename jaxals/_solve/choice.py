"""Which solvers to try on a matrix, and in what order."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from jaxals._matrices.host import Bands, Compressed, Entries, HostMatrix
from jaxals._solve import factored, pseudo_inverse
from jaxals._solve.elimination import Elimination, SparseNormal
from jaxals._solve.factored import FLOPS, ROOM, Normal, Orthogonal, Sketched, fits, tall_form
from jaxals._solve.krylov import KernelCG, LeastSquaresCG, PositiveCG
from jaxals._solve.refinement import Problem, Solver
from jaxals._solve.samples import Samples, sample_rows

Maker = Callable[[Problem], Solver]

_KRYLOV = KernelCG, PositiveCG, LeastSquaresCG
_FACTORED = Elimination, SparseNormal, Normal, Sketched, Orthogonal
NAMES = (*(solver.name for solver in (Samples, *_KRYLOV, *_FACTORED)), pseudo_inverse.NAME)
BITS = {name: 1 << place for place, name in enumerate(NAMES)}  # in `Answer.used`
FORMED_AT_ONCE = 256  # an operator of up to this order is written out before any step
_STEP = 5e-5  # the seconds that Python adds to a Krylov step
_FEWEST_STEPS = 40  # that repay a preconditioner for a dense A
# A factorisation of fewer seconds than this goes before any Krylov step. Once one factorisation has
# failed, the next may take 20 times as long.
_AT_ONCE = 5e-3
_SMALL = 1e7  # up to this m n^2, nothing is quicker than QR
_SPARSE_COLUMNS = 500  # up to this, a dense factor of A'A costs next to nothing
_GRAM_COLUMNS = 1200  # beyond this, A'A costs more than a sketch and its steps


def choose(A: HostMatrix, positive: bool, columns: int) -> Iterator[Maker]:
    """Yields solvers for so many right-hand sides. Each runs only if those before it fell short.

    The factorisations come cheapest first. How many steps a Krylov method needs cannot be known
    ahead, so before each factorisation it gets as many as that would cost.
    """
    most, step = most_steps(A.shape), _STEP + (2 if positive else 3) * A.work * columns
    stages = _factorisations(A)
    for place, (seconds, makers) in enumerate(stages):
        budget = int(min(seconds / step, most // 4))
        if not A.dense and seconds > _AT_ONCE * (20 if place else 1):
            # A failed factorisation shows an A on which CG's estimate of the error may be low.
            yield from iterations(A, positive, budget, general=place > 0, early=place == 0)
        elif A.dense and positive and place == 0 and (budget >= _FEWEST_STEPS or not A.resident):
            # A factorisation would copy in an A that is not in memory, so CG gets more steps.
            yield from iterations(A, True, max(budget, 0 if A.resident else 3 * _FEWEST_STEPS))
        yield from makers
    if not fits(A):
        yield from iterations(A, positive, most, general=True)


def most_steps(shape: tuple[int, int]) -> int:
    """The steps of a Krylov method that has no other solver behind it."""
    return min(1000 + 20 * min(shape), 100_000)


def iterations(
    A: HostMatrix, positive: bool, budget: int, general: bool = False, early: bool = True
) -> Iterator[Maker]:
    """The Krylov methods. With `general`, CGLS follows CG, in case A is singular or indefinite.

    Those that scale the columns decline where that would change little.
    """
    if positive:
        solver = KernelCG if isinstance(A, Bands) else PositiveCG
        for scaled in (True, False):
            yield functools.partial(solver, scaled=scaled, budget=budget, early=early)
    if general or not positive:
        for scaled in (True, False) if A.shape[0] >= A.shape[1] else (False,):
            yield functools.partial(LeastSquaresCG, scaled=scaled, budget=budget, early=early)


def worth_sampling(A: HostMatrix) -> bool:
    """Whether a consistent system is so tall that a sample of its rows should be tried."""
    m, n = A.shape
    return isinstance(A, Bands) and m >= 2 * sample_rows(n) and m * n > 1e5


def _factorisations(A: HostMatrix) -> list[tuple[float, list[Maker]]]:
    """Those that fit in memory, with about the seconds that they take."""
    m, n = max(A.shape), min(A.shape)
    stages: list[tuple[float, list[Maker]]] = []
    if isinstance(A, Compressed) and A.shape[0] > n > _SPARSE_COLUMNS and (gram := A.sparse_gram):
        entries, flops = gram.elimination_cost()
        if entries <= 2 * ROOM and flops < n**3 / 100:
            stages.append((flops / FLOPS + 100 * A.work, [SparseNormal]))
    if m == n:
        entries, flops = A.elimination_cost() if isinstance(A, Compressed) else (np.inf, n**3 / 2)
        if entries <= 2 * ROOM or fits(A):
            stages.append((flops / FLOPS + 20 * A.work, [Elimination]))
    elif m * n * n > _SMALL and (A.resident or n * n <= ROOM // 4):
        height = factored.sketch_rows(m, n, A.work)
        sketched = m > 2 * height and (A.resident or height * n <= ROOM)
        makers: list[Maker] = [Normal] * (not (A.dense and sketched and n > _GRAM_COLUMNS))
        if isinstance(tall_form(A), Entries):
            stages.append((2 * n**3 / FLOPS + 30 * A.work, makers + [Sketched] * sketched))
    if fits(A):
        stages.append((10 * m * n * n / FLOPS, [Orthogonal]))  # with the search for its rank
    return stages
