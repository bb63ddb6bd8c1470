"""Many runs at once: seeds by a grid of parameters."""

from jaxals._sweep.api import sweep
from jaxals._sweep.result import SweepResult

__all__ = ["SweepResult", "sweep"]
