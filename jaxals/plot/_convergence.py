"""Curves against the step or the cost, with bands over seeds."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxals._sweep.axes import shown
from jaxals._sweep.costs import check_unit
from jaxals._sweep.result import Select, SweepResult, axis_values, one_number
from jaxals.plot import _records, _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 24
_ACROSS = {"steps": "step", "passes": "passes over A"}


class _Curve(NamedTuple):
    """The numbers that set a curve apart from others of its colour, as text, and its points."""

    parameters: list[str]
    x: np.ndarray
    middle: np.ndarray
    low: np.ndarray
    high: np.ndarray


def convergence(
    results: SweepResult | Mapping[str, SweepResult],
    *,
    x: str = "steps",
    ax: "Axes | None" = None,
    at: Mapping[str, float | str] | None = None,
    select: Select = None,
    band: tuple[float, float] | None = (0.1, 0.9),
    title: str | None = None,
    ylabel: str | None = None,
    legend: bool = True,
) -> "Axes":
    """Draws the median over seeds against the step or the cost, on a logarithmic scale.

    Each grid point gets a curve, lighter for the grid's first values. Each label of a
    study gets a colour. Under `until` a curve ends where it reaches the level. A result with
    keep="moments" has no quantiles, so it shows the mean and a band of one standard error.

    Args:
        results: A sweep, or several by label. A label that starts with SP, PS or ALS gets that
            update's colour. Labels and titles are plain text.
        x: "steps", "passes", "flops" or "seconds"; the median over seeds of `result.cost(x)`.
        ax: Where to draw. None makes a new pyplot figure.
        at: Values at which to fix swept parameters, such as {"rho": 1.0}.
        select: Takes one array out of records that are a pytree or are not numbers.
        band: The quantiles between which to shade, or None.
        title: The title.
        ylabel: What was recorded.
        legend: Whether to put a legend beside the axes.

    Returns:
        The axes.
    """
    named = dict(results) if isinstance(results, Mapping) else {"": results}
    if not named:
        raise ValueError("results is empty; give it at least one sweep")
    if band is not None and not (np.shape(band) == (2,) and 0 <= band[0] < band[1] <= 1):
        raise ValueError(f"band must be two rising quantiles in [0, 1], or None; got {band}")
    check_unit("x", x)
    at = at or {}
    _records.check_names(at, *map(_records.checked, named.values()))
    groups = [
        (", ".join(filter(None, (str(name), *labels))), curves)
        for name, result in named.items()
        for labels, curves in _curves(result, x, at, select, band).items()
    ]

    ax, spare, seen = _style.axes(ax), itertools.count(), set()
    handles, labels = ax.get_legend_handles_labels()
    for label, curves in groups:
        update = _style.update_named(label)
        look = _style.style(update if update and update not in seen else next(spare))
        seen.add(update)
        shades = np.linspace(0.6, 0, len(curves)) if len(curves) > 1 else [0.0]
        for curve, shade in zip(curves, shades, strict=True):
            color = _lightened(look["color"], shade)
            text = ", ".join(filter(None, (label, *curve.parameters)))
            (line,) = ax.plot(curve.x, curve.middle, **look, label=text)
            line.set_color(color)
            if band is not None:
                ax.fill_between(curve.x, curve.low, curve.high, color=color, alpha=0.18, lw=0)
            if text:
                handles.append(line)
                labels.append(text)
    if any((curve.middle > 0).any() for _, curves in groups for curve in curves):
        ax.set_yscale("log")
    ax.margins(x=0)
    _style.decorate(ax, title=title, xlabel=_ACROSS.get(x, x), ylabel=ylabel)
    if legend and handles:
        _style.plain_legend(ax, handles, labels)
    return ax


def _curves(
    result: SweepResult, unit: str, at: Mapping[str, float | str], select: Select, band: Any
) -> dict[tuple[str, ...], list[_Curve]]:
    """The curves, grouped by their labels on the axes that hold text."""
    if result.values is None:
        mean = one_number(result, result.mean(), select, seeds=False)
        spread = np.zeros(())
        if result.seeds > 1:
            spread = one_number(result, result.stderr(), select, seeds=False)
        levels = [mean, mean - spread, mean + spread]
    else:
        values = one_number(result, result.values, select, seeds=True)
        levels = [_records.quantile(values, q, -2) for q in (0.5, *(band or (0.5, 0.5)))]
    free = {name: values for name, values in axis_values(result).items() if name not in at}
    points, index = list(itertools.product(*free.values())), _records.position(result, at)
    if len(points) > _MOST_CURVES:
        raise ValueError(
            f"the grid gives {len(points)} curves, too many to tell apart; fix parameters with "
            "at=, or use parameter_map"
        )
    spent = result.cost(unit)
    spent = spent[..., 0, :] if result.values is None else np.median(spent, axis=-2)
    rows = np.stack([level[index].reshape(len(points), -1) for level in (spent, *levels)], 1)
    groups: dict[tuple[str, ...], list[_Curve]] = {}
    for point, row in zip(points, np.where(np.isfinite(rows), rows, np.nan), strict=True):
        parameters = [
            f"{_style.SYMBOLS.get(name, name)} = {shown(value, 4)}"
            for name, value in zip(free, point, strict=True)
            if not isinstance(value, str)
        ]
        stopped = np.flatnonzero(row[1] <= result.settings.get("until", np.nan))
        curve = _Curve(parameters, *row[:, : stopped[0] + 1 if stopped.size else None])
        groups.setdefault(tuple(v for v in point if isinstance(v, str)), []).append(curve)
    return groups


def _lightened(color: str, shade: float) -> Any:
    from matplotlib.colors import to_rgb

    return tuple(part + float(shade) * (1 - part) for part in to_rgb(color))
