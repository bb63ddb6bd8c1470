"""Curves against the step, with bands over seeds."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxals._sweep.result import SweepResult, axis_numbers
from jaxals.plot import _records, _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 24


def convergence(
    results: SweepResult | Mapping[str, SweepResult],
    *,
    ax: "Axes | None" = None,
    at: Mapping[str, float] | None = None,
    select: _records.Select = None,
    band: tuple[float, float] | None = (0.1, 0.9),
    title: str | None = None,
    ylabel: str | None = None,
    legend: bool = True,
) -> "Axes":
    """Draws the median over seeds against the step, on a logarithmic scale.

    Each grid point gets a curve, lighter for the grid's first values. A result with
    keep="moments" has no quantiles, so it shows the mean and a band of one standard error.

    Args:
        results: A sweep, or several by label. A label that starts with SP, PS or ALS gets that
            update's colour. Labels and titles are plain text.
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
    at = at or {}
    _records.check_names(at, *map(_records.checked, named.values()))
    curves = {str(label): _curves(result, at, select, band) for label, result in named.items()}

    ax, spare, seen = _style.axes(ax), itertools.count(), set()
    handles, labels = ax.get_legend_handles_labels()
    for label, (steps, points, levels) in curves.items():
        update = _style.update_named(label)
        look = _style.style(update if update and update not in seen else next(spare))
        seen.add(update)
        shades = np.linspace(0.6, 0, len(points)) if len(points) > 1 else [0.0]
        for point, shade, middle, low, high in zip(points, shades, *levels, strict=True):
            color = _lightened(look["color"], shade)
            text = ", ".join(filter(None, (label, *point)))
            (line,) = ax.plot(steps, middle, **look, label=text)
            line.set_color(color)
            if band is not None:
                ax.fill_between(steps, low, high, color=color, alpha=0.18, linewidth=0)
            if text:
                handles.append(line)
                labels.append(text)
    if any((levels[0] > 0).any() for *_, levels in curves.values()):
        ax.set_yscale("log")
    ax.margins(x=0)
    _style.decorate(ax, title=title, xlabel="step", ylabel=ylabel)
    if legend and handles:
        _style.plain_legend(ax, handles, labels)
    return ax


def _curves(
    result: SweepResult, at: Mapping[str, float], select: _records.Select, band: Any
) -> tuple[np.ndarray, list[tuple[str, ...]], list[np.ndarray]]:
    """The steps, each curve's parameters as text, and the curves' middles, lows and highs."""
    if result.values is None:
        mean = _records.one_number(result, result.mean(), select, seeds=False)
        spread = np.zeros(())
        if result.seeds > 1:
            spread = _records.one_number(result, result.stderr(), select, seeds=False)
        levels = [mean, mean - spread, mean + spread]
    else:
        values = _records.one_number(result, result.values, select, seeds=True)
        levels = [_records.quantile(values, q, -2) for q in (0.5, *(band or (0.5, 0.5)))]
    free = [
        [f"{_style.SYMBOLS.get(name, name)} = {value:.4g}" for value in np.asarray(axis)]
        for name, axis in axis_numbers(result).items()
        if name not in at
    ]
    points, index = list(itertools.product(*free)), _records.position(result, at)
    if len(points) > _MOST_CURVES:
        raise ValueError(
            f"the grid gives {len(points)} curves, too many to tell apart; fix parameters with "
            "at=, or use parameter_map"
        )
    levels = [level[index].reshape(len(points), -1) for level in levels]
    return np.asarray(result.steps), points, [np.where(np.isfinite(a), a, np.nan) for a in levels]


def _lightened(color: str, shade: float) -> Any:
    from matplotlib.colors import to_rgb

    return tuple(part + float(shade) * (1 - part) for part in to_rgb(color))
