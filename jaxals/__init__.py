"""Randomized sketching solvers for Ax = b: sketch-and-project, penalty and augmented Lagrangian."""

from jaxals import (
    catalogue,
    io,
    methods,
    metrics,
    nonlinear,
    plot,
    problems,
    sampling,
    sketches,
    theory,
)
from jaxals._discrepancy import discrepancy
from jaxals._run import run
from jaxals._solve import Solution, Status, lstsq, operator, solve
from jaxals._study import study
from jaxals._sweep import SweepResult, sweep
from jaxals._tools.process import configure
from jaxals._tune import tune
from jaxals.methods import als, ps, ridge, sp
from jaxals.methods._method import Method
from jaxals.methods._rho import schedule
from jaxals.methods._state import Info, State

__version__ = "0.1.0"

__all__ = [
    "Info",
    "Method",
    "Solution",
    "State",
    "Status",
    "SweepResult",
    "als",
    "catalogue",
    "configure",
    "discrepancy",
    "io",
    "lstsq",
    "methods",
    "metrics",
    "nonlinear",
    "operator",
    "plot",
    "problems",
    "ps",
    "ridge",
    "run",
    "sampling",
    "schedule",
    "sketches",
    "solve",
    "sp",
    "study",
    "sweep",
    "theory",
    "tune",
]
