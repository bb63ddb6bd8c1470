"""The distance from SP's trajectory as the penalty grows."""

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import sketches
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import UPDATES, Options
from paper_figures._words import RHO, number, outcome

TITLE = "The limit of a large penalty"
CLAIM = "PS and ALS become SP as rho tends to infinity."
SETUP = """Kaczmarz on the same Gaussian 100 x 20 system. The three methods take the same rows, and
SP is run as rho = infinity. The
distance is the largest |x - x_SP| over every fifth of 200 steps, with |x*| = 1."""

_GUIDE = f"slope of 1 / {RHO}"


def measure(options: Options) -> list[Curve]:
    A, b, _ = _inputs.small_problem(options)
    system, seeds = sketches.rows(A, b), options.pick(31, 3)
    rhos, panel = np.logspace(-2, 10, 13), "distance from SP's trajectory"
    names, grid, curves = (f"penalty {RHO}", "largest distance"), {"rho": [*rhos, np.inf]}, []
    for name, update in UPDATES.items():
        runs = jaxals.sweep(update(), system, options.key, 200, seeds, grid, 5, _inputs.iterate)
        x = np.asarray(runs.values)[..., :-1]
        distances = np.linalg.norm(x[:-1] - x[-1], axis=-1).max(axis=-1)
        curves.append(_curves.median(panel, name, names, rhos, distances.T))
    return [*curves, Curve(panel, _GUIDE, names, rhos[4:], 10 / rhos[4:])]


def draw(curves: list[Curve]) -> Figure:
    figure, (ax,) = _style.grid(1, 1, (3.4, 2.3))
    _style.lines(ax, {c.series: c for c in curves}, {_GUIDE: _style.GUIDE}, log="xy")
    return _style.finish(figure, curves, _style.MEDIAN)


def verdict(curves: list[Curve]) -> str:
    ps, als = (np.polyfit(np.log(c.x[-6:]), np.log(c.y[-6:]), 1)[0] for c in curves[:2])
    return (
        f"{outcome([ps < -0.9, als < -0.9])} The distance falls as rho^{ps:.2f} for PS and "
        f"rho^{als:.2f} for ALS, to {number(curves[0].y[-1])} and {number(curves[1].y[-1])} at "
        f"rho = {curves[0].x[-1]:g}."
    )
