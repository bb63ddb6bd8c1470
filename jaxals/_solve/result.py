"""What `solve` and `lstsq` return."""

import enum
from typing import Any

import jax
import numpy as np

from jaxals._tools.pytree import PyTree, is_traced, static


class Status(enum.IntEnum):
    """Why a solver stopped. An array of statuses holds these numbers."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3


_MESSAGES = {
    Status.CONVERGED: "Converged: a freshly computed residual meets the tolerance.",
    Status.OUT_OF_STEPS: (
        "Out of steps before the tolerance was met. Raise max_steps, go on from x0=solution.x, or "
        "loosen rtol. If A is ill-conditioned, a direct solver from SciPy will do better."
    ),
    Status.STALLED: (
        "Stalled: the residual has stopped falling. Either Ax = b has no solution (use "
        "jaxals.lstsq), or A is too ill-conditioned for this tolerance at this precision (loosen "
        "rtol, or use float64 with jax_enable_x64)."
    ),
    Status.NOT_FINITE: (
        "Not finite: the iteration met NaN or infinity, or x is outside the floating-point range. "
        "Check that A and b are finite and of like size, that assume_a is true of A, and any "
        "momentum given."
    ),
}
_LSTSQ_STALLED = (
    "Stalled: the residual of the normal equations has stopped falling. The tolerance is past what "
    "this precision or this method allows for this A: set atol if A'b is near zero, try a larger "
    "ridge, loosen rtol, or use float64 with jax_enable_x64."
)
_NOT_NEAREST = " If A has dependent columns, x may not be the solution nearest x0."


class Solution(PyTree):
    """A solver's answer. With several right-hand sides, each field has one entry for each.

    Attributes:
        x: The solution. If it did not converge, the checked iterate with the least residual.
        steps: The sketching steps taken.
        residual_norm: |b - Ax|, freshly computed.
        normal_residual_norm: For `lstsq`, |A'(b - Ax) - ridge x|; otherwise None.
    """

    x: jax.Array
    steps: jax.Array
    residual_norm: jax.Array
    normal_residual_norm: jax.Array | None
    _code: jax.Array
    _nearest: jax.Array
    _used: jax.Array
    _stages: tuple[str, ...] = static()

    @property
    def converged(self) -> jax.Array:
        """Whether the tolerance is met."""
        return self._code == Status.CONVERGED.value

    @property
    def status(self) -> Any:
        """A `Status`; under `jit`, or for several right-hand sides, an array of their numbers."""
        return self._code if is_traced(self._code) or self._code.ndim else Status(int(self._code))

    @property
    def message(self) -> str:
        """What the status means and what to try: one line for each status that occurred."""
        codes, lines = np.ravel(self._code), []
        for status in map(Status, np.unique(codes)):
            least_squares = status == Status.STALLED and self.normal_residual_norm is not None
            line = _LSTSQ_STALLED if least_squares else _MESSAGES[status]
            if status == Status.CONVERGED and not np.ravel(self._nearest)[codes == status].all():
                line += _NOT_NEAREST
            lines.append(
                line if codes.size == 1 else f"{sum(codes == status)} of {codes.size}: {line}"
            )
        return "\n".join(lines)

    @property
    def picked(self) -> str:
        """The families, block sizes and penalties that were used, in their order."""
        used = np.ravel(np.reshape(self._used, (-1, len(self._stages))).any(axis=0))
        stages = [stage for stage, ran in zip(self._stages, used, strict=True) if ran]
        return "; then ".join(stages) or "nothing: no step was taken"
