"""The distance from SP's trajectory as the penalty grows."""

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import sketches
from paper_figures import _curves, _runs, _style
from paper_figures._curves import Curve
from paper_figures._runs import UPDATES, Options
from paper_figures._words import RHO, number, outcome

TITLE = "The limit of a large penalty"
CLAIM = "PS and ALS become SP as rho tends to infinity."
SETUP = """Kaczmarz on the same Gaussian 100 x 20 system. The three methods take the same rows. The
distance is the largest |x - x_SP| over every fifth of 200 steps, with |x*| = 1."""

_GUIDE = f"slope of 1 / {RHO}"


def measure(options: Options) -> list[Curve]:
    A, b, _ = _runs.small_problem(options)
    system, keys = sketches.rows(A, b), options.keys(options.pick(31, 3))
    rhos, panel = np.logspace(-2, 10, 13), "distance from SP's trajectory"
    names, target = (
        (f"penalty {RHO}", "largest distance"),
        _runs.iterates(jaxals.sp(), system, keys),
    )
    curves = []
    for name, update in UPDATES.items():
        gaps = np.array([_runs.iterates(update(rho), system, keys) - target for rho in rhos])
        distances = np.linalg.norm(gaps[..., :-1], axis=-1).max(axis=-1)
        curves.append(_curves.median(panel, name, names, rhos, distances.T))
    return [*curves, Curve(panel, _GUIDE, names, rhos[4:], 10 / rhos[4:])]


def draw(curves: list[Curve]) -> Figure:
    figure, (ax,) = _style.grid(1, 1, (6.2, 3.2))
    _style.lines(ax, {c.series: c for c in curves}, {_GUIDE: _style.GUIDE}, log="xy")
    return _style.finish(figure, curves, _style.MEDIAN)


def verdict(curves: list[Curve]) -> str:
    ps, als = (np.polyfit(np.log(c.x[-6:]), np.log(c.y[-6:]), 1)[0] for c in curves[:2])
    return (
        f"{outcome([ps < -0.9, als < -0.9])} The distance falls as rho^{ps:.2f} for PS and "
        f"rho^{als:.2f} for ALS, to {number(curves[0].y[-1])} and {number(curves[1].y[-1])} at "
        f"rho = {curves[0].x[-1]:g}."
    )
