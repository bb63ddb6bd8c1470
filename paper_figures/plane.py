"""Steps to the tolerance over the (rho, c) plane."""

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.figure import Figure

import jaxals
from jaxals import metrics, plot, sketches
from paper_figures import _curves, _runs, _style
from paper_figures._curves import Curve
from paper_figures._runs import TOLERANCE, UPDATES, Options
from paper_figures._words import RHO, number, outcome

TITLE = "The (rho, c) plane"
CLAIM = "Some choice of the penalty and of its growth makes PS and ALS quicker than SP."
SETUP = """Kaczmarz with uniform sampling on the Gaussian 100 x 20 system, for at most 10,000 steps.
Every cell draws the same rows. The last column, rho = infinity, is SP. Quicker means by 10%."""


def measure(options: Options) -> list[Curve]:
    A, b, x = _runs.small_problem(options)
    rhos, cs = np.append(np.logspace(-3, 3, 13), np.inf), [1, 1.001, 1.003, 1.01, 1.03, 1.1, 1.3, 2]
    system, seeds, grid = sketches.rows(A, b), options.pick(51, 3), {"c": cs, "rho": rhos}
    names, curves = (f"first penalty {RHO}", f"steps to {TOLERANCE:g}"), []
    for name in options.pick(["PS", "ALS"], ["ALS"]):
        result = jaxals.sweep(
            UPDATES[name](), system, options.key, 10_000, seeds, grid, 20, metrics.error(x)
        )
        for c, steps in zip(cs, plot.steps_to(result, TOLERANCE), strict=True):
            curves.append(_curves.median(name, f"c = {c:g}", names, rhos, steps.T))
    return curves


def draw(curves: list[Curve]) -> Figure:
    panels, steps = _curves.panels(curves), np.ma.masked_invalid([curve.y for curve in curves])
    figure, axes = _style.grid(len(panels), 2, (4.2, 2.9))
    scale = colors.LogNorm(steps.min(), steps.max())
    shades, (across, up) = colormaps["viridis"].with_extremes(bad="0.8"), curves[0].names
    for ax, (name, rows) in zip(axes, panels.items(), strict=True):
        cells = np.ma.masked_invalid([row.y for row in rows.values()])
        image = ax.imshow(cells, shades, scale, aspect="auto", origin="lower")
        ax.set_xticks([*range(0, 11, 2), 13], [*(f"{rho:g}" for rho in curves[0].x[:11:2]), "SP"])
        ax.set_yticks(range(len(rows)), [series.removeprefix("c = ") for series in rows])
        ax.axvline(12.5, color="white")
        plot.decorate(ax, title=name, xlabel=across, ylabel="growth c").grid(False)
    bar = figure.colorbar(image, ax=axes, label=up, ticks=[500, 1000, 2000, 5000], format="{x:g}")
    bar.minorticks_off()
    figure.supxlabel(f"Medians of {curves[0].seeds} seeds. Grey: not reached.", fontsize=9)
    return figure


def verdict(curves: list[Curve]) -> str:
    sp, parts, best = curves[0].y[-1], [], []
    for name, rows in _curves.panels(curves).items():
        cells = np.array([row.y[:-1] for row in rows.values()]) / sp
        best.append(cells.min())
        parts.append(
            f"The best of {name}'s {cells.size} cells takes {cells.min():.2f} times as many, and "
            f"{np.sum(cells > 1.1)} take over 1.1 times."
        )
    return f"{outcome(r < 0.9 for r in best)} SP takes {number(sp)} steps. {' '.join(parts)}"
