"""Whether an x has converged. Every solver is judged here, in NumPy or under a JAX trace."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxals._solve.arrays import Array, Product, namespace, norms, spread, term_sizes
from jaxals._solve.result import USEFUL, USELESS, Status

DEFAULT_RTOL = 1e-5  # where a residual has to be judged, and the user gave no tolerance
STABLE = 256  # a backward error of this many eps is accepted, once refinement gains no more
_OWN_TERMS = 1e-6  # at full accuracy, each equation holds to this share of its own terms


class Tolerance(NamedTuple):
    """What the user asked for. `eps` is the precision of the products with A."""

    rtol: Array
    atol: Array
    least_squares: bool
    eps: float

    def measured(
        self, times: Product, adjoint_times: Product, ridge: Array, B: Array, X: Array
    ) -> tuple[Array, Array]:
        """The norm that the tolerance bounds, and |b - Ax|."""
        R = B if isinstance(X, np.ndarray) and not X.any() else B - times(X)
        residual = norms(R)
        return norms(adjoint_times(R) - ridge * X) if self.least_squares else residual, residual

    def target(self, at_zero: Array, at_start: Array) -> Array:
        """The bound on |b - Ax|, or on |A'(b - Ax)|, from that norm at x = 0 and at x0.

        Without an rtol, `solve` accepts equations that agree only to a few digits.
        """
        xp, default = namespace(at_zero), 0 if self.least_squares else DEFAULT_RTOL
        rtol = default if self.rtol is None else self.rtol
        return xp.maximum(rtol * xp.where(at_zero > 0, at_zero, at_start), self.atol)

    def accuracy(self, xp: ModuleType) -> Array:
        """The relative error in x that must be reached as well as the target."""
        return USEFUL if self.rtol is None else xp.maximum(self.rtol, USEFUL)

    def shares(self, xp: ModuleType) -> tuple[Array, Array]:
        """The error allowed in an unknown, as shares of its own size and of the largest."""
        rounding = 4 * STABLE * self.eps
        loose = xp.where((self.rtol is not None) | (self.atol > 0), self.accuracy(xp), 0)
        return xp.maximum(loose, max(_OWN_TERMS, rounding)), xp.maximum(loose, rounding)

    def balanced(
        self,
        times: Product,
        adjoint_times: Product,
        sizes: Array,
        X: Array,
        B: Array,
        R: Array,
        fit: Array,
    ) -> Array:
        """Whether the residual R of every equation is small beside that equation's own terms.

        This is the test of Oettli and Prager (1964), which no scaling changes. An unknown that
        should be zero is allowed an error that is small beside the others, both in the user's
        units and with the columns, of norms `sizes`, at one size. Where x is only a best `fit`, it
        is enough that every unknown's normal equation passes the same test.
        """
        xp, U, b_size = namespace(R), abs(X), abs(B).max(axis=0)
        own, shared = self.shares(xp)
        largest = xp.minimum(
            U.max(axis=0) + b_size / sizes.max(), ((sizes * U).max(axis=0) + b_size) / sizes
        )
        allowed = term_sizes(times, (own * U + shared * largest).astype(U.dtype)) + own * abs(B)
        holds = (abs(R) <= allowed).all(axis=0)
        if fit is False or (xp is np and holds.all()):
            return holds
        normal = abs(adjoint_times(R)) <= term_sizes(adjoint_times, allowed.astype(U.dtype))
        return holds | (fit & normal.all(axis=0))

    def even(self, row_norms: Array, n: int) -> Array:
        """Whether the n largest rows all show in A'r. If not, only a factor can judge a fit."""
        return spread(namespace(row_norms).sort(row_norms.ravel())[-n:]) <= self.eps**-0.4

    def converged(self, met: Array, stable: Array, balanced: Array, error: Array) -> Array:
        """Whether x has converged. An x whose estimated `error` leaves no digit never has.

        It must be `balanced`, and have `met` the target. Without an rtol, it may instead be
        backward `stable`, which for `solve` needs consistent equations.
        """
        return (met | (stable & (self.rtol is None))) & balanced & ~(error >= USELESS)


def status(converged: Array, spent: Array, finite: Array) -> Array:
    """The `Status` numbers, from whether x converged, the steps were spent and x is finite."""
    xp = namespace(converged)
    code = xp.where(spent, Status.OUT_OF_STEPS.value, Status.STALLED.value)
    code = xp.where(converged, Status.CONVERGED.value, code)
    return xp.where(finite, code, Status.NOT_FINITE.value).astype(np.int32)
