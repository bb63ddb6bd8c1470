"""What `solve` and `lstsq` return."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals._backend.tracing import is_traced
from jaxals._tools.pytree import PyTree, static

USEFUL = 1e-3  # the relative error in x that a solver works for, whatever the tolerance
USELESS = 1.0  # a bound on the relative error above this allows no correct digit
MISLEADING = 0.1  # the same limit for an error that was measured, not bounded


class Status(enum.IntEnum):
    """Why a solver stopped. An array of statuses holds these numbers."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3


MISLED = -Status.STALLED  # the code of a stall in which the residual is small, but x is far off


class Answer(NamedTuple):
    """The outcome of any solver, in NumPy or in JAX, for k right-hand sides.

    Attributes:
        X: n x k.
        value: The norm that the tolerance bounds.
        nearest: Whether x is known to be the solution nearest x0.
        deficient, full_rank: What a factorisation found of A. Without one, neither holds.
        used: A bit for each solver that ran.
    """

    X: Any
    steps: Any
    residual: Any
    value: Any
    code: Any
    condition: Any
    error: Any
    nearest: Any
    deficient: Any
    full_rank: Any
    used: Any

    def where(self, condition: Any, other: "Answer") -> "Answer":
        """This answer in the columns where the condition holds, in the types of the other."""
        pairs = zip(self, other, strict=True)
        return Answer._make(np.where(condition, a, b).astype(b.dtype) for a, b in pairs)


def unsolved(shape: tuple[int, ...], dtype: np.dtype) -> Answer:
    """The answer for data that are not finite, from the shape and type of X."""
    nan, no = np.full(shape[1], np.nan, np.finfo(dtype).dtype), np.zeros(shape[1], bool)
    X, code = np.zeros(shape, dtype), np.full(shape[1], Status.NOT_FINITE, np.int32)
    return Answer(X, no.astype(int), nan, nan, code, nan, nan, ~no, no, no, 0 * code)


_MESSAGES = {
    Status.CONVERGED: "Converged: a freshly computed residual meets the tolerance.",
    Status.OUT_OF_STEPS: (
        "Out of steps before the tolerance was met. Raise max_steps, go on from x0=solution.x, or "
        "loosen rtol."
    ),
    Status.STALLED: (
        "Stalled: the residual has stopped falling. Either Ax = b has no solution (use "
        "jaxals.lstsq), or A is too ill-conditioned for this tolerance at this precision (loosen "
        "rtol, or use float64 with jax_enable_x64)."
    ),
    Status.NOT_FINITE: (
        "Not finite: the iteration met NaN or infinity, or x is outside the floating-point range. "
        "Check that A and b are finite and of like size, that an operator is linear, that "
        "assume_a is true of A, and any momentum given."
    ),
}
_LSTSQ_STALLED = (
    "Stalled: the residual of the normal equations has stopped falling. The tolerance is past what "
    "this precision or this method allows for this A: set atol if A'b is near zero, try a larger "
    "ridge, loosen rtol, or use float64 with jax_enable_x64."
)
_NO_DIGIT = (
    "Stalled: A is so ill-conditioned that no digit of x can be trusted, however small the "
    "residual. Use jaxals.lstsq with a ridge, or drop columns that nearly depend on others."
)
_MISLEADING = (
    "Stalled: the residual is small, but x is off by {:.0%}, as the condition number of A is about "
    "{:.0e}. Give a smaller rtol, or let the solver choose its own method."
)
_NOT_NEAREST = " If A has dependent columns, x may not be the solution nearest x0."
_DEFICIENT = " A is rank deficient at this precision."


class Solution(PyTree):
    """A solver's answer. With several right-hand sides, each field has one entry for each.

    Attributes:
        x: The solution. If it did not converge, the best iterate that was checked.
        steps: The steps taken. A solve with a direct factorisation is one.
        residual_norm: |b - Ax|, freshly computed.
        normal_residual_norm: For `lstsq`, |A'(b - Ax) - ridge x|; otherwise None.
        condition_estimate: The condition number of A, with its columns scaled to one size and
            its null space left out. A Krylov method can underestimate it. NaN if there is none.
        error_estimate: The relative error in x, with its entries scaled likewise, or NaN.
    """

    x: jax.Array
    steps: jax.Array
    residual_norm: jax.Array
    normal_residual_norm: jax.Array | None
    condition_estimate: jax.Array
    error_estimate: jax.Array
    _code: jax.Array
    _nearest: jax.Array
    _deficient: jax.Array
    _used: jax.Array
    _solvers: tuple[str, ...] = static()

    @property
    def converged(self) -> jax.Array:
        """Whether the tolerance is met."""
        if is_traced(self._code) or not self._code.is_fully_addressable:
            return self._code == Status.CONVERGED.value
        return jax.device_put(np.asarray(self._code) == Status.CONVERGED)  # compiles nothing

    @property
    def status(self) -> Any:
        """A `Status`; under `jit`, or for several right-hand sides, an array of their numbers."""
        code = self._code
        return abs(code) if is_traced(code) or code.ndim else Status(abs(int(code)))

    @property
    def message(self) -> str:
        """What the status means and what to try: one line for each status that occurred."""
        codes = np.asarray(self._code).ravel()
        count = "" if codes.size == 1 else f"{{}} of {codes.size}: "
        groups = ((code, codes == code) for code in np.unique(codes))
        return "\n".join(
            count.format(among.sum()) + self._line(code, among) for code, among in groups
        )

    @property
    def picked(self) -> str:
        """The solvers that ran."""
        used = np.bitwise_or.reduce(np.asarray(self._used), axis=None)
        names = [name for bit, name in enumerate(self._solvers) if used >> bit & 1]
        return "; then ".join(names) or "nothing: no step was taken"

    def _line(self, status: int, among: np.ndarray) -> str:
        fields = self.error_estimate, self.condition_estimate, self._nearest, self._deficient
        error, condition, nearest, deficient = (np.asarray(a).ravel()[among] for a in fields)
        if status == MISLED:
            return _MISLEADING.format(error.max(), condition.max())
        if status == Status.STALLED and (error >= USELESS).all():
            return _NO_DIGIT
        if status == Status.STALLED and self.normal_residual_norm is not None:
            return _LSTSQ_STALLED
        line = _MESSAGES[Status(status)]
        if status == Status.CONVERGED:
            line += _NOT_NEAREST * (not nearest.all()) + _DEFICIENT * bool(deficient.any())
            worst, eps = np.nan_to_num(error).max(), np.finfo(self.x.dtype).eps
            if (condition * eps > MISLEADING).any():
                worst = max(worst, MISLEADING)  # if the data are themselves rounded
            if worst > USEFUL / 10:
                line += (
                    f" Few digits of x can be trusted: its relative error may be {worst:.0e}, and "
                    f"the condition number of A is about {np.nan_to_num(condition).max():.0e}."
                )
        return line
