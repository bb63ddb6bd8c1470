"""A map over two swept parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxals._results.axes import shown
from jaxals._results.crossings import quantile
from jaxals._results.result import Select, SweepResult, axis_values
from jaxals.plot import _records, _scale, _style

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
    math: bool = False,
) -> "Axes":
    """Colours each point of a grid by the median over seeds of its last record.

    The first parameter runs across and the second upward, one cell for each value. The scale is
    logarithmic unless a cell is negative. A grey cell diverged, or did not reach the tolerance. A
    result with keep="moments" shows the mean.

    Args:
        result: A sweep over two parameters, or over more with the others fixed by `at`.
        ax: Where to draw. None makes a new pyplot figure.
        at: Values at which to fix swept parameters, such as {"c": 1.0}.
        select: Takes one array out of records that are a pytree or are not numbers.
        tolerance: Shows `steps_to` this level instead of the last record.
        limits: The ends of the colour scale, to share it between maps.
        title: The title.
        label: The label of the colour bar.
        math: Whether text between dollars, in labels and titles, is set as mathematics.

    Returns:
        The axes.
    """
    at = at or {}
    _records.check(at, result)
    free = {name: axis for name, axis in axis_values(result).items() if name not in at}
    if len(free) != 2:
        raise ValueError(
            f"a map needs two swept parameters, but this sweep leaves {list(free)}; "
            "sweep two, or fix the others with at="
        )
    if limits is not None and not -np.inf < limits[0] < limits[1] < np.inf:
        raise ValueError(f"limits must be two rising numbers, got {limits}")
    index = _records.position(result, at)
    if tolerance is None:
        curves = _records.levels(result, select)[0][index]
        flags = _scale.diverged(curves.reshape(-1, curves.shape[-1])).reshape(curves.shape[:-1])
        cells = np.ma.masked_where(flags, curves[..., -1]).T
    else:
        steps = result.steps_to(tolerance, select=select)
        cells = np.ma.masked_invalid(quantile(steps, 0.5, -1)[index]).T
    scale, least = _scale.scale_for(cells.compressed() if limits is None else np.array(limits))
    if limits is None and cells.count():
        limits = least if scale == "log" else cells.min(), cells.max()
    low, high = limits or (0, 1)

    from matplotlib import colormaps, colors

    norm = colors.Normalize(low, high)
    if scale == "symlog":
        norm = colors.SymLogNorm(least, vmin=low, vmax=high)
    elif scale == "log" and low > 0:
        norm = colors.LogNorm(low, high)
        cells = np.ma.maximum(cells, low / 2)  # an exact zero is the best cell, not a missing one
    ax, options = _style.axes(ax), _style.text_options(math)
    palette = colormaps["viridis"].with_extremes(bad="0.8")
    image = ax.imshow(cells, palette, norm, origin="lower", aspect="auto", interpolation="nearest")
    for axis, values in zip((ax.xaxis, ax.yaxis), free.values(), strict=True):
        stride = 1 if values.dtype == object else -(-len(values) // _MOST_TICKS)
        axis.set_ticks(range(0, len(values), stride), shown(values, 3)[::stride], **options)
    across, upward = (_style.SYMBOLS.get(name, name) for name in free)
    _style.decorate(ax, title=title, xlabel=across, ylabel=upward, math=math).grid(False)
    if label is None:
        label = f"at step {result.steps[-1]:,}" if tolerance is None else f"steps to {tolerance:g}"
    if np.ma.is_masked(cells):
        label += " (grey: diverged)" if tolerance is None else " (grey: not reached)"
    bar = ax.figure.colorbar(image, ax=ax)
    bar.set_label(label, **options)
    if scale == "log" and high < 10 * low:  # too short a scale for powers of ten
        bar.ax.yaxis.set_major_formatter("{x:g}")
        bar.ax.yaxis.set_minor_formatter("{x:g}")
    return ax
