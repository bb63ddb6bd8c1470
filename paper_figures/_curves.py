"""The plotted numbers, and their CSV form: one line for each point."""

import csv
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxals

_COLUMNS = ("panel", "series", "x_name", "y_name", "seeds", "x", "y", "low", "high")
_POINTS = 41


class Curve(NamedTuple):
    """One series of one panel. `seeds` is 0 if nothing is random; `low` to `high` is its band."""

    panel: str
    series: str
    names: tuple[str, str]
    x: Any
    y: Any
    seeds: int = 0
    low: Any = None
    high: Any = None


def median(panel: str, series: str, names: tuple[str, str], x: Any, samples: Any) -> Curve:
    """The median of samples of shape (seeds, points), with a band from 10% to 90%."""
    # Interpolating would turn the infinity of a run that never arrived into NaN.
    middle, low, high = np.quantile(samples, [0.5, 0.1, 0.9], axis=0, method="inverted_cdf")
    return Curve(panel, series, names, x, middle, len(samples), low, high)


def mean(panel: str, series: str, names: tuple[str, str], x: Any, samples: Any) -> Curve:
    """The mean of samples of shape (seeds, points), with a band of two standard errors."""
    middle, seeds = np.mean(samples, axis=0), len(samples)
    spread = 2 * np.std(samples, axis=0, ddof=1) / np.sqrt(seeds)
    return Curve(panel, series, names, x, middle, seeds, middle - spread, middle + spread)


def medians(
    panel: str, result: jaxals.SweepResult, unit: str, y_name: str, *, geometric: bool = False
) -> list[Curve]:
    """A `median` against the cost for each label of a study with one axis, until its runs stop."""
    ((axis, labels),) = result.grid.items()
    curves = []
    for label in labels:
        runs = result.select(**{axis: label})
        values, spent = np.asarray(runs.values), np.median(runs.cost(unit), axis=0)
        going = np.flatnonzero((values > result.settings.get("until", 0)).any(axis=0))
        last = min(going.max(initial=0) + 1, len(spent) - 1)
        places = np.geomspace(1, last, _POINTS) if geometric else np.linspace(0, last, _POINTS)
        kept = np.unique(places.round().astype(int))
        curves.append(median(panel, label, (unit, y_name), spent[kept], values[:, kept]))
    return curves


def panels(curves: list[Curve]) -> dict[str, dict[str, Curve]]:
    """The curves by panel and series, in their order."""
    found: dict[str, dict[str, Curve]] = {}
    for curve in curves:
        found.setdefault(curve.panel, {})[curve.series] = curve
    return found


def write(curves: list[Curve], path: Path) -> None:
    """Writes the curves to six digits."""
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(_COLUMNS)
        for curve in curves:
            parts = [a for a in (curve.x, curve.y, curve.low, curve.high) if a is not None]
            for point in np.column_stack(parts):
                cells = [f"{value:.6g}" for value in point] + [""] * (4 - len(point))
                table.writerow([curve.panel, curve.series, *curve.names, curve.seeds, *cells])


def read(path: Path) -> list[Curve]:
    """The inverse of `write`."""
    with path.open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    curves = []
    for (panel, series, across, up, seeds), points in itertools.groupby(rows, lambda r: r[:5]):
        x, y, *band = np.array([[float(cell) for cell in row[5:] if cell] for row in points]).T
        curves.append(Curve(panel, series, (across, up), x, y, int(seeds), *band))
    return curves
