"""Randomized sketching solvers for Ax = b: sketch-and-project, penalty and augmented Lagrangian."""

from jaxals import catalogue, io, metrics, plot, problems, sampling, sketches, theory
from jaxals._methods import Info, Method, State, als, ps, ridge, schedule, sp
from jaxals._process import configure
from jaxals._run import run
from jaxals._solve import Solution, Status, lstsq, operator, solve
from jaxals._sweep import SweepResult, sweep
from jaxals._tune import tune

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
    "io",
    "lstsq",
    "metrics",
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
    "sweep",
    "theory",
    "tune",
]
