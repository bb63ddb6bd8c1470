"""What a user asked of a solver."""

from collections.abc import Callable
from typing import Any

import jax

from jaxals._tools.pytree import PyTree, static
from jaxals.methods._method import Method


class Request(PyTree):
    """The checked options of `solve` or `lstsq`. A ridge of zero is None, as is the default key."""

    ridge: float | jax.Array | None
    rtol: float | jax.Array | None
    atol: float | jax.Array
    max_steps: int | jax.Array | None
    method: Method | None
    key: jax.Array | None
    sketch: Callable[[Any, Any], Any] | None = static()
    positive: bool = static()
    least_squares: bool = static()

    @property
    def automatic(self) -> bool:
        """Whether the solver chooses its own method."""
        return self.method is None and self.sketch is None
