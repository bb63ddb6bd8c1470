"""Solvers that choose their own sketches and stop at a tolerance."""

from jaxals._matrices.operators import operator
from jaxals._solve.api import lstsq, solve
from jaxals._solve.result import Solution, Status
