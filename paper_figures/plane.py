"""Steps to the tolerance over the (rho, c) plane."""

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.figure import Figure

import jaxals
from jaxals import metrics, plot, sketches
from paper_figures import _curves, _inputs, _style
from paper_figures._curves import Curve
from paper_figures._inputs import TOLERANCE, UPDATES, Options
from paper_figures._words import RHO, number, outcome

TITLE = "The (rho, c) plane"
CLAIM = "Some choice of the penalty and of its growth makes PS and ALS quicker than SP."
SETUP = """Kaczmarz with uniform sampling on the Gaussian 100 x 20 system, for at most 10,000 steps.
Every cell draws the same rows. The last column, rho = infinity, is SP. Quicker means by 10%."""


def measure(options: Options) -> list[Curve]:
    A, b, x = _inputs.small_problem(options)
    rhos, cs = np.append(np.logspace(-3, 3, 13), np.inf), [1, 1.001, 1.003, 1.01, 1.03, 1.1, 1.3, 2]
    system, seeds, grid = sketches.rows(A, b), options.pick(51, 3), {"c": cs, "rho": rhos}
    names, curves = (f"first penalty {RHO}", f"steps to {TOLERANCE:g}"), []
    error = metrics.error(x)
    for name in options.pick(["PS", "ALS"], ["ALS"]):
        result = jaxals.sweep(
            UPDATES[name](), system, options.key, 10_000, seeds, grid, 20, error, until=TOLERANCE
        )
        for c, steps in zip(cs, result.steps_to(TOLERANCE), strict=True):
            curves.append(_curves.median(name, f"c = {c:g}", names, rhos, steps.T))
    return curves


def draw(curves: list[Curve]) -> Figure:
    panels, (across, _) = _curves.panels(curves), curves[0].names
    figure = Figure((_style.TWO_COLUMNS, 2.2 * len(panels) + 0.3), layout="constrained")
    axes = figure.subplots(len(panels), squeeze=False)[:, 0]
    shades, scale = colormaps["RdBu_r"].with_extremes(bad="0.8"), colors.LogNorm(1 / 4, 4)
    for ax, (name, rows) in zip(axes, panels.items(), strict=True):
        ratios = np.array([row.y / row.y[-1] for row in rows.values()])
        image = ax.imshow(
            np.ma.masked_invalid(ratios), shades, scale, aspect="auto", origin="lower"
        )
        for (up, along), ratio in np.ndenumerate(ratios):
            text = f"{ratio:.{2 if ratio < 10 else 1}f}" if ratio < np.inf else ""
            ax.text(
                along, up, text, ha="center", va="center", size=6, c="w" if ratio > 2.3 else "k"
            )
        ax.set_xticks([*range(0, 13, 2), 13], [*(f"{rho:g}" for rho in curves[0].x[:13:2]), "SP"])
        ax.set_yticks(range(len(rows)), [series.removeprefix("c = ") for series in rows])
        plot.decorate(ax, title=name, xlabel=across, ylabel="growth c").grid(False)
    ticks, label = [0.25, 0.5, 1, 2, 4], f"steps to {TOLERANCE:g}, over SP's"
    bar = figure.colorbar(image, ax=axes, label=label, ticks=ticks, format="{x:g}", extend="max")
    bar.minorticks_off()
    note = f"Medians of {curves[0].seeds} seeds. Blue would beat SP. Grey: not reached."
    figure.supxlabel(note, fontsize=8)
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
