"""The look that the figures share, on top of `jaxals.plot`."""

import math
import string
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from jaxals import plot
from paper_figures._curves import Curve

Looks = Mapping[str, Mapping[str, Any]]

MARKERS = {"SP": "o", "PS": "s", "ALS": "^"}
BOUND = plot.style(0)
PRINTED = plot.style(1) | {"linestyle": "--"}
GUIDE = {"color": "0.45", "linestyle": ":", "linewidth": 1.3}
MEDIAN = "Medians of {seeds} seeds; bands from 10% to 90%."
MEAN = "Means of {seeds} seeds; bands of two standard errors."

ONE_COLUMN, TWO_COLUMNS = 3.4, 7.0  # inches

_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.columnspacing": 1.2,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # journals refuse Type 3
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LARGEST_PNG = 250_000


def dots(name: str) -> dict[str, Any]:
    """An update's colour and marker, with no line."""
    look = {"color": plot.COLORS[name], "marker": MARKERS[name], "linestyle": "none"}
    return look | {"markerfacecolor": "none"}


def grid(
    count: int, columns: int, size: tuple[float, float] = (3.1, 2.6)
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, in the proportions of `size`, one or two columns wide."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = ONE_COLUMN if columns == 1 else TWO_COLUMNS
    height = width / columns * size[1] / size[0]
    figure = Figure((width, height * rows + 0.6), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def lines(ax: Axes, curves: Mapping[str, Curve], looks: Looks, log: str = "y") -> None:
    """Draws one panel. A series that `looks` does not name must start with SP, PS or ALS."""
    for series, curve in curves.items():
        look = looks.get(series) or plot.style(series)
        ax.plot(curve.x, curve.y, label=series, **look)
        if curve.low is not None:
            ax.fill_between(curve.x, curve.low, curve.high, color=look["color"], alpha=0.15, lw=0)
    plot.decorate(ax, title=curve.panel, xlabel=curve.names[0], ylabel=curve.names[1])
    ax.locator_params(nbins=4)
    for letter in log:
        logarithmic(ax, letter)


def logarithmic(ax: Axes, letter: str) -> None:
    """Makes the x or y axis logarithmic, with a few plain ticks."""
    # A band may reach below zero, and is then cut off; a curve's start at x = 0 is left out.
    getattr(ax, f"set_{letter}scale")("log", nonpositive="mask" if letter == "x" else "clip")
    axis = getattr(ax, f"{letter}axis")
    low, high = axis.get_view_interval()
    axis.set_minor_locator(ticker.NullLocator())
    if high > 120 * low:
        axis.set_major_locator(ticker.LogLocator(numticks=7))
        axis.set_major_formatter(lambda v, _: "10" + str(round(np.log10(v))).translate(_RAISED))
    else:
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if high > 8 * low else (1, 2, 3, 5, 7))
        )
        axis.set_major_formatter("{x:g}")


def finish(figure: Figure, curves: list[Curve], note: str = "", columns: int = 5) -> Figure:
    """Puts one legend under the panels, with a note on the seeds as its heading."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    title = note.format(seeds=f"{max(curve.seeds for curve in curves):,}")
    handles, labels = list(entries.values()), list(entries)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, title=title)
    return figure


def _letter(figure: Figure) -> None:
    """Starts the title of each of several panels with its letter."""
    panels = [ax for ax in figure.axes if ax.get_title()]
    for letter, ax in zip(string.ascii_lowercase, panels if len(panels) > 1 else [], strict=False):
        ax.set_title(f"({letter}) {ax.get_title()}", loc="left", parse_math=False)
        ax.set_title("")


def save(
    draw: Callable[[list[Curve]], Figure], curves: list[Curve], stem: Path, *, pdf: bool
) -> None:
    """Draws the curves and writes the picture, with no date in it."""
    png = stem.with_suffix(".png")
    with matplotlib.rc_context(_SETTINGS):
        figure = draw(curves)
        _letter(figure)
        figure.savefig(png, dpi=min(300, 1400 / figure.get_figwidth()))
        if pdf:
            figure.set_layout_engine("none")  # the PNG has settled the layout
            figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
    if png.stat().st_size > _LARGEST_PNG:
        with Image.open(png) as image:
            small = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        small.save(png, optimize=True)
