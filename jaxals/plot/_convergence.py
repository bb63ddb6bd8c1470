"""Curves against the step or the cost, with bands over seeds."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxals._results.axes import shown
from jaxals._results.result import Select, SweepResult, axis_values, check_unit
from jaxals.plot import _records, _scale, _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

_MOST_CURVES = 24
_HEADROOM = 10  # a band or a diverged curve gets space up to so many times the other curves' size
_OUT_OF_VIEW = 1e260  # stands for any larger size, and for the infinite edge of a band
_ACROSS = {"steps": "step", "passes": "passes over A"}


class _Curve(NamedTuple):
    """A curve's label, its points, its band, and whether it has diverged."""

    label: str
    x: np.ndarray
    middle: np.ndarray
    low: np.ndarray
    high: np.ndarray
    diverged: bool = False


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
    math: bool = False,
) -> "Axes":
    """Draws the median over seeds against the step or the cost.

    Each grid point gets a curve, lighter for the grid's first values. Each label of a
    study gets a colour. Under `until` a curve ends where it reaches the level. A result with
    keep="moments" has no quantiles, so it shows the mean and a band of one standard error.

    The scale is logarithmic unless a record is negative. A curve that diverges leaves the axes;
    it has a cross on its last record in view, and "(diverged)" in its label.

    Args:
        results: A sweep, or several by label. A label that starts with SP, PS or ALS gets that
            update's colour.
        x: "steps", "passes", "flops" or "seconds"; the median over seeds of `result.cost(x)`.
        ax: Where to draw. None makes a new pyplot figure.
        at: Values at which to fix swept parameters, such as {"rho": 1.0}.
        select: Takes one array out of records that are a pytree or are not numbers.
        band: The quantiles between which to shade, or None.
        title: The title.
        ylabel: What was recorded.
        legend: Whether to put a legend beside the axes.
        math: Whether text between dollars, in labels and titles, is set as mathematics.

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
    _records.check(at, *named.values())
    groups: list[tuple[str, list[_Curve]]] = []
    for name, result in named.items():
        groups += _curves(str(name), result, x, at, _records.levels(result, select, band)).items()
    curves = [curve for _, group in groups for curve in group]
    flags = _scale.diverged(curve.middle for curve in curves)
    curves = [curve._replace(diverged=flag) for curve, flag in zip(curves, flags, strict=True)]

    ax = _style.axes(ax)
    top = _top(curves, before := ax.dataLim.frozen())
    for curve, look in zip(curves, list(_looks(ax, groups)), strict=True):
        _draw(ax, curve, look, top, band is not None, math)
    # A mean less its standard error may be negative though no record is, so it sets no scale.
    _fit(ax, before, curves, top, all(result.values is not None for result in named.values()))
    _style.decorate(ax, title=title, xlabel=_ACROSS.get(x, x), ylabel=ylabel, math=math)
    if legend and _style.legend_handles(ax):
        _style.legend(ax, math=math)
    return ax


def _curves(
    name: str, result: SweepResult, unit: str, at: Mapping[str, Any], levels: list[np.ndarray]
) -> dict[str, list[_Curve]]:
    """The curves, grouped by the result's name and their labels on the axes that hold text."""
    free = {axis: values for axis, values in axis_values(result).items() if axis not in at}
    points = list(itertools.product(*(shown(values, 4) for values in free.values())))
    if len(points) > _MOST_CURVES:
        raise ValueError(
            f"the grid gives {len(points)} curves, too many to tell apart; fix parameters with "
            "at=, or use parameter_map"
        )
    spent, index = result.cost(unit), _records.position(result, at)
    spent = spent[..., 0, :] if result.values is None else np.median(spent, axis=-2)
    rows = np.stack([level[index].reshape(len(points), -1) for level in (spent, *levels)], 1)
    groups: dict[str, list[_Curve]] = {}
    for point, row in zip(points, rows, strict=True):
        texts, numbers = [name], []
        for (axis, values), text in zip(free.items(), point, strict=True):
            if values.dtype == object:
                texts.append(text)
            else:
                numbers.append(f"{_style.SYMBOLS.get(axis, axis)} = {text}")
        group, label = (", ".join(filter(None, parts)) for parts in (texts, texts + numbers))
        stopped = np.flatnonzero(row[1] <= result.settings.get("until", np.nan))
        x, middle, low, high = row[:, : stopped[0] + 1 if stopped.size else None]
        groups.setdefault(group, []).append(_Curve(label, x, middle, low, high))
    return groups


def _top(curves: list[_Curve], before: "Bbox") -> float:
    """The largest size for which the axes make space, given what they held `before`."""
    sizes = abs(
        np.r_[before.intervaly, *(c.middle[:1] if c.diverged else c.middle for c in curves)]
    )
    largest = sizes[sizes <= _scale.LARGEST].max(initial=0)
    alone = all(curve.diverged for curve in curves) and not np.isfinite(before.y1)
    return _scale.LARGEST if largest == 0 or alone else _HEADROOM * float(largest)


def _fit(ax: "Axes", before: "Bbox", curves: list[_Curve], top: float, bands: bool) -> None:
    """Scales the axes to what they held `before` and to the curves, as far as those are in view.

    The limits stay automatic, for whatever is drawn later. `bands` lets those decide the scale too.
    """
    points = np.concatenate([np.c_[c.x, y] for c in curves for y in (c.middle, c.low, c.high)])
    heights = points[:, 1] if bands else np.concatenate([curve.middle for curve in curves])
    heights = np.r_[before.intervaly, before.minposy, heights[abs(heights) <= top]]
    scale, least = _scale.scale_for(heights)
    ax.dataLim.set(before)
    ax.update_datalim(points[:, [0, 0]], updatey=False)
    points = points[abs(points[:, 1]) <= top]
    if scale == "log":
        points = np.maximum(points[points[:, 1] > 0], [-np.inf, _scale.SMALLEST])
    ax.update_datalim(points)
    if scale == "symlog":  # the gap round zero must be wide enough for its ticks
        decades = np.log10(abs(ax.dataLim.intervaly).max()) - np.log10(least)
        ax.set_yscale("symlog", linthresh=least, linscale=max(1, decades / 8))
    else:
        ax.set_yscale(scale)
    ax.margins(x=0)
    ax.autoscale_view()


def _looks(ax: "Axes", groups: list[tuple[str, list[_Curve]]]) -> Iterator[dict[str, Any]]:
    """The keywords of each curve. A group has a colour and a dash, and its curves are shades.

    The curves of a lone group have a dash each.
    """
    from matplotlib.colors import to_rgb

    updates = [_style.update_named(label) for label, _ in groups]
    taken = [_style.style(update)["linestyle"] for update in updates if update]
    dashes = [dash for dash in _style.DASHES if dash not in taken]
    earlier = [to_rgb(line.get_color()) for line in ax.lines]
    spare = itertools.count(sum(earlier.count(to_rgb(color)) for color in _style.OTHER_COLORS))
    for place, (update, (_, curves)) in enumerate(zip(updates, groups, strict=True)):
        if update and updates.index(update) == place:
            look = _style.style(update)
        else:
            number = next(spare)
            look = _style.style(number) | {"linestyle": dashes[number % len(dashes)]}
        own = [look["linestyle"]]
        if len(groups) == 1 and not earlier:
            own += [dash for dash in _style.DASHES if dash not in own]
        for k in reversed(range(len(curves))):
            shade = 0.6 * k / max(1, len(curves) - 1)
            color = tuple(part + shade * (1 - part) for part in to_rgb(look["color"]))
            yield look | {"color": color, "linestyle": own[k % len(own)]}


def _draw(
    ax: "Axes", curve: _Curve, look: dict[str, Any], top: float, band: bool, math: bool
) -> None:
    label, finite = curve.label, np.isfinite(curve.middle)
    alone = finite & ~np.append(finite[1:], False) & ~np.append(False, finite[:-1])
    if curve.diverged:
        label = f"{label} (diverged)" if label else "diverged"
        last_in_view = np.flatnonzero(abs(curve.middle) <= top)[-1:]
        look = look | {"marker": "X", "markersize": 8, "markevery": last_in_view.tolist()}
    elif alone.any():  # no line leads to a record between two gaps
        look = look | {"marker": ".", "markevery": alone.tolist()}
    middle, low, high = (
        np.where(finite, np.clip(level, -_OUT_OF_VIEW, _OUT_OF_VIEW), np.nan)
        for level in (curve.middle, curve.low, curve.high)
    )
    (line,) = ax.plot(curve.x, middle, **look, label=label)
    if band:
        ax.fill_between(curve.x, low, high, color=look["color"], alpha=0.18, lw=0)
    if label:
        _style.labelled[line] = math
