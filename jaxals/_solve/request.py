"""What a user asked of a solver."""

from typing import Any

import jax

from jaxals._methods import Method
from jaxals._tools.pytree import PyTree, static


class Request(PyTree):
    """The checked options of `solve` or `lstsq`. A ridge of zero is None."""

    ridge: Any
    rtol: Any
    atol: Any
    max_steps: Any
    method: Method | None
    key: jax.Array
    sketch: Any = static()
    positive: bool = static()
    least_squares: bool = static()

    @property
    def automatic(self) -> bool:
        """Whether the solver chooses its own method."""
        return self.method is None and self.sketch is None
