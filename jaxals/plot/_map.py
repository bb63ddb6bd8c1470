"""A map over two swept parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxals._sweep.result import Select, SweepResult, axis_values, one_number
from jaxals.plot import _records, _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 7


def parameter_map(
    result: SweepResult,
    *,
    ax: "Axes | None" = None,
    at: Mapping[str, float | str] | None = None,
    select: Select = None,
    tolerance: float | None = None,
    limits: tuple[float, float] | None = None,
    title: str | None = None,
    label: str | None = None,
) -> "Axes":
    """Colours each point of a grid by the median over seeds of its last record.

    The first parameter runs across and the second upward, one cell for each value. The scale is
    logarithmic. A grey cell diverged, or did not reach the tolerance. A result with
    keep="moments" shows the mean.

    Args:
        result: A sweep over two parameters, or over more with the others fixed by `at`.
        ax: Where to draw. None makes a new pyplot figure.
        at: Values at which to fix swept parameters, such as {"c": 1.0}.
        select: Takes one array out of records that are a pytree or are not numbers.
        tolerance: Shows `steps_to` this level instead of the last record.
        limits: The ends of the colour scale, to share it between maps.
        title: The title, as plain text.
        label: The label of the colour bar.

    Returns:
        The axes.
    """
    at = at or {}
    _records.check_names(at, _records.checked(result))
    free = {name: np.asarray(axis) for name, axis in axis_values(result).items() if name not in at}
    if len(free) != 2:
        raise ValueError(
            f"a map needs two swept parameters, but this sweep leaves {list(free)}; "
            "sweep two, or fix the others with at="
        )
    cells = np.ma.masked_invalid(_cells(result, select, tolerance)[_records.position(result, at)].T)
    positive = cells.compressed()[cells.compressed() > 0]
    if limits is None:
        limits = (positive.min(), positive.max()) if positive.size else (1.0, 10.0)
    elif not 0 < limits[0] < limits[1]:
        raise ValueError(f"limits must be two rising positive numbers, got {limits}")

    from matplotlib import colormaps, colors

    ax = _style.axes(ax)
    image = ax.imshow(
        np.ma.maximum(cells, limits[0] / 2),  # an exact zero is the best cell, not a missing one
        cmap=colormaps["viridis"].with_extremes(bad="0.8"),
        norm=colors.LogNorm(*limits),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    for axis, values in zip((ax.xaxis, ax.yaxis), free.values(), strict=True):
        stride = 1 if values.dtype == object else -(-len(values) // _MOST_TICKS)
        ticks = range(0, len(values), stride)
        axis.set_ticks(ticks, [_tick(values, k) for k in ticks], parse_math=False, usetex=False)
    across, upward = (_style.SYMBOLS.get(name, name) for name in free)
    _style.decorate(ax, title=title, xlabel=across, ylabel=upward).grid(False)
    if label is None:
        label = f"at step {result.steps[-1]:,}" if tolerance is None else f"steps to {tolerance:g}"
    if np.ma.is_masked(cells):
        label += " (grey: diverged)" if tolerance is None else " (grey: not reached)"
    bar = ax.figure.colorbar(image, ax=ax)
    bar.set_label(label, parse_math=False, usetex=False)
    if limits[1] < 10 * limits[0]:  # too short a scale for powers of ten
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter("{x:g}")
    return ax


def _cells(result: SweepResult, select: Select, tolerance: float | None) -> np.ndarray:
    if tolerance is not None:
        return _records.quantile(_records.steps_to(result, tolerance, select=select), 0.5, -1)
    if result.values is None:
        return one_number(result, result.mean(), select, seeds=False)[..., -1]
    last = one_number(result, result.values, select, seeds=True)[..., -1]
    return _records.quantile(last, 0.5, -1)


def _tick(values: np.ndarray, k: int) -> str:
    """One value, with enough digits to tell it from the others, as 1.001 from 1."""
    if values.dtype == object:
        return values[k]
    for digits in range(3, 17):
        if len({f"{value:.{digits}g}" for value in values}) == len(set(values)):
            break
    return f"{values[k]:.{digits}g}"
