"""What a user asked of a solver."""

from collections.abc import Callable
from typing import Any, Self

import jax

from jaxals._backend.tracing import is_traced
from jaxals._run import check_run
from jaxals._tools import checks
from jaxals._tools.pytree import PyTree, static
from jaxals.methods._method import Method

_GENERAL = (None, "gen", "general", "sym", "symmetric", "her", "hermitian")


class Request(PyTree):
    """The options of `solve` or `lstsq`."""

    rtol: float | jax.Array | None = None
    atol: float | jax.Array = 0.0
    max_steps: int | jax.Array | None = None
    key: jax.Array | None = None
    method: Method | None = None
    sketch: Callable[[Any, Any], Any] | None = static(default=None)
    ridge: float | jax.Array | None = None
    positive: bool = static(default=False)
    least_squares: bool = static(default=False)

    @property
    def automatic(self) -> bool:
        """Whether the solver chooses its own method."""
        return self.method is None and self.sketch is None

    def checked(self, assume_a: str | None, ridge: Any = None) -> Self:
        """The valid request; with a `ridge`, for least squares. A ridge of zero becomes None.

        For the automatic choice the key becomes its integers, which NumPy can read.
        """
        positive = assume_a in ("pos", "positive definite")
        if not positive and assume_a not in _GENERAL:
            raise ValueError(f"assume_a must be 'pos', 'gen' or None, got {assume_a!r}")
        if self.method is not None:
            check_run(self.method)
        if self.sketch is not None and not callable(self.sketch):
            raise TypeError(
                "sketch must be a function (A, b) -> system, such as sketches.rows; "
                f"got {type(self.sketch).__name__}"
            )
        steps, key = self.max_steps, None if self.key is None else checks.key(self.key)
        if steps is not None and not is_traced(steps):
            steps = min(
                checks.integer("max_steps", steps, least=0), 2 ** (62 if checks.x64() else 30)
            )
        return self.replace(
            rtol=None if self.rtol is None else checks.scalar("rtol", self.rtol, "[0, inf)"),
            atol=checks.scalar("atol", self.atol, "[0, inf)"),
            max_steps=steps,
            key=jax.random.key_data(key) if key is not None and self.automatic else key,
            ridge=None if isinstance(ridge, float) and ridge == 0 else ridge,
            positive=positive and ridge is None,
            least_squares=ridge is not None,
        )
