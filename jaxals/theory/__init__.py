"""What the theory predicts, as functions of a method and a system."""

from jaxals.theory._acceleration import acceleration
from jaxals.theory._bounds import Bounds, bounds, steps_needed
from jaxals.theory._constants import Assumptions, Constants, assumptions, constants
from jaxals.theory._definitions import (
    Expectations,
    Matrices,
    expectations,
    loss,
    lyapunov,
    matrices,
    objective,
)
from jaxals.theory._moments import exact_rate, expected_error
from jaxals.theory._solution import solution

__all__ = [
    "Assumptions",
    "Bounds",
    "Constants",
    "Expectations",
    "Matrices",
    "acceleration",
    "assumptions",
    "bounds",
    "constants",
    "exact_rate",
    "expectations",
    "expected_error",
    "loss",
    "lyapunov",
    "matrices",
    "objective",
    "solution",
    "steps_needed",
]
