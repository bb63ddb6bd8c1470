"""Theorem 3: the Cesaro average against its bound."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxals
from jaxals import plot, sketches, theory
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import Options
from paper_figures._words import number, outcome

TITLE = "Theorem 3"
CLAIM = "At the Cesaro average of ALS, the means of V and f are bounded by a multiple of 1/k."
SETUP = """The system and the penalty of Theorems 1 and 2. The bounds are V0/(mu k) and V0/(2k), for
the mean of the iterates; the paper prints their sum, and writes f for 2f."""

_SERIES = "ALS, Cesaro average"


def _average(system: Any, state: jaxals.State) -> Any:
    return state.x_mean, state.z_mean


def measure(options: Options) -> list[Curve]:
    A, b, x = _inputs.small_problem(options)
    system, method = sketches.rows(A, b), jaxals.als(1.0, average=0)
    steps, seeds = options.pick((5000, 100), (200, 8))
    result = jaxals.sweep(method, system, options.key, steps, seeds, record=_average)
    k = np.unique(np.geomspace(1, steps, 40).round().astype(int))
    x_mean, z_mean = (np.asarray(part)[:, k] for part in result.values)
    e, zz = x_mean - x, z_mean[..., 0] ** 2
    fixed = jaxals.als(1.0)
    means, bounds = theory.expectations(fixed, system), theory.bounds(fixed, system, steps)
    f = (np.sum(e @ np.asarray(means.Z) * e, axis=-1) + means.W.item() * zz) / 2
    curves = []
    for panel, letter, samples, bound in (
        ("Lyapunov function", "V", np.sum(e**2, axis=-1) + zz, bounds.averaged_error),
        ("objective", "f", f, bounds.averaged_objective),
    ):
        names = ("step k", f"{letter} at the average")
        curves += [
            _curves.mean(panel, _SERIES, names, k, samples),
            Curve(panel, "bound", names, k, np.asarray(bound)[k]),
        ]
    return curves


def draw(curves: list[Curve]) -> Figure:
    figure, axes = _style.grid(2, 2, (3.6, 2.8))
    for ax, panel in zip(axes, _curves.panels(curves).values(), strict=True):
        _style.lines(ax, panel, {_SERIES: plot.style("ALS"), "bound": _style.BOUND}, log="xy")
    return _style.finish(figure, curves, _style.MEAN)


def verdict(curves: list[Curve]) -> str:
    panels = _curves.panels(curves).values()
    V, f = (np.max(panel[_SERIES].y / panel["bound"].y) for panel in panels)
    slope = np.polyfit(np.log(curves[0].x[-6:]), np.log(curves[0].y[-6:]), 1)[0]
    return (
        f"{outcome([V <= 1, f <= 1])} V is at most {number(V)} of its bound, and f at most "
        f"{number(f)} of its own. Over the last steps V falls as k^{slope:.2f}, and the bound as "
        "k^-1."
    )
