"""Gaussian elimination, for a square matrix that turns out not to be singular."""

import dataclasses
import functools

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from jaxals._matrices.host import Compressed
from jaxals._solve import factor, scales
from jaxals._solve.arrays import Array, Product, norms, positive, term_sizes
from jaxals._solve.factored import GRAM_CONDITION
from jaxals._solve.refinement import EPS, Estimate, Iterate, Problem, Solver, Unsuited, ratio
from jaxals._tools import blas

_THREADED_ORDER = 12_000  # SciPy 1.17's threaded Cholesky crashes at order 20,000 with AVX-512
_NORMWISE = 1e8  # a condition number above this may be due to the scaling alone


class Elimination(Solver):
    """LAPACK's Cholesky or LU factorisation, or SuperLU's, of the scaled A."""

    name = "a direct Cholesky or LU factorisation"
    _normwise = True

    def __init__(self, problem: Problem) -> None:
        self.problem, A, n = problem, problem.A, problem.A.shape[0]
        M = A.matrix if isinstance(A, Compressed) else A.to_dense()
        if problem.positive:
            columns = rows = np.sqrt(positive(M.diagonal().real))
        elif (weights := scales.row_weights(A)) is None:
            columns, rows = positive(A.column_norms), np.ones(n)
        else:
            columns, rows = positive(A.weighted(weights).column_norms), 1 / weights
        # Scaling by powers of two adds no rounding error.
        self.rows, self.columns = 2 ** np.round(np.log2(np.stack([rows, columns])[..., None]))
        M = M * (1 / self.columns.T)
        M *= 1 / self.rows
        self.norm = factor.spectral_norm(M)
        factorise = _cholesky if problem.positive else _lu
        if isinstance(A, Compressed):
            factorise = functools.partial(_sparse, positive=problem.positive)
        self.solve, adjoint_solve = factorise(M)
        self.normwise_condition = self.norm * factor.largest_gain(self.solve, adjoint_solve, n)
        self.condition, self.rank = self.normwise_condition, n
        if not self.condition < min(_NORMWISE, 1 / problem.cutoff):
            # The spectral radius of |A^-1| |A| is the condition number under the best scaling
            # (Bauer, 1963). Only if that is huge too can rounding its entries make A singular.
            v = 1 / self.columns
            for _ in range(3):
                v = self._response(term_sizes(A.times, v / norms(v * self.columns)))
            radius = float(norms(v * self.columns)[0])
            if not min(self.condition, 4 * radius) * problem.cutoff < 1:
                raise Unsuited
            self._normwise, self.condition = False, min(self.condition, n * radius)

    def _response(self, changes: np.ndarray) -> np.ndarray:
        """How far each unknown moves when the equations change by these amounts."""
        return term_sizes(self.solve, changes / self.rows) / self.columns

    def rounding_error(self, at: Iterate, estimate: Estimate, eps: float) -> np.ndarray:
        if self._normwise:
            return super().rounding_error(at, estimate, eps)
        moves = self._response(eps * (term_sizes(self.problem.A.times, abs(at.X)) + abs(at.B)))
        scaled = ratio(norms(self.columns * moves), norms(self.columns * at.X))
        return 4 * np.maximum(scaled, ratio(norms(moves), norms(at.X)))

    def estimate(self, at: Iterate) -> Estimate:
        R = at.R / self.rows
        change = self.solve(R)
        size = self.norm * norms(self.columns * at.X) + norms(at.B / self.rows)
        error = ratio(self.norm * norms(change), size)
        return Estimate(norms(R), size, error, np.zeros_like(size), change / self.columns)


class SparseNormal(Solver):
    """Refinement on the normal equations of a tall sparse A, by SuperLU's factor of A'A."""

    name = "a sparse factorisation of the Gram matrix"
    uses_gradient = True

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.A, Compressed) and problem.A.sparse_gram
        gram = dataclasses.replace(problem, A=problem.A.sparse_gram, positive=True, precision=EPS)
        self.problem, self.gram = problem, Elimination(gram)
        self.rank, self.condition = self.gram.rank, self.gram.normwise_condition**0.5
        if not self.condition < min(GRAM_CONDITION / 10, 0.1 / problem.cutoff):
            raise Unsuited

    def estimate(self, at: Iterate) -> Estimate:
        columns, norm = self.gram.columns, self.gram.norm**0.5
        change, size = self.gram.solve(at.G / columns), norm * norms(columns * at.X) + norms(at.B)
        misfit, error = ratio(norms(at.R), size), ratio(norm * norms(change), size)
        distance = abs((change.conj() * at.G / columns).sum(axis=0)) ** 0.5  # |Q'r|
        return Estimate(distance, size, error, misfit, change / columns)


def _cholesky(M: np.ndarray) -> tuple[Product, Product]:
    # M.T has the column order that LAPACK wants, and equals conj(M), as M is Hermitian.
    with blas.one_thread(len(M) > _THREADED_ORDER):
        found = scipy.linalg.cho_factor(M.T, overwrite_a=True, check_finite=False)

    def solve(B: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve(found, B.conj(), check_finite=False).conj()

    return solve, solve


def _lu(M: np.ndarray) -> tuple[Product, Product]:
    *found, singular = scipy.linalg.get_lapack_funcs("getrf", (M,))(M, overwrite_a=True)
    if singular:
        raise Unsuited
    solve = functools.partial(scipy.linalg.lu_solve, found, check_finite=False)
    return solve, functools.partial(solve, trans=2)


def _sparse(M: Array, positive: bool) -> tuple[Product, Product]:
    symmetric = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    options = {"permc_spec": "MMD_AT_PLUS_A", **symmetric} if positive else {}
    try:
        found = scipy.sparse.linalg.splu(M.tocsc(), **options)
    except (RuntimeError, MemoryError):
        raise Unsuited from None
    return found.solve, functools.partial(found.solve, trans="H")
