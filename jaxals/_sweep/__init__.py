"""Many runs at once: seeds by a grid of parameters."""

from jaxals._results.result import SweepResult
from jaxals._sweep.api import sweep

__all__ = ["SweepResult", "sweep"]
