"""The numbers that the views show."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxals._sweep.result import SweepResult, axis_numbers
from jaxals._tools import checks

Select = Callable[[Any], Any] | None


def checked(result: Any) -> SweepResult:
    """Returns `result` if it is a sweep's."""
    if not isinstance(result, SweepResult):
        raise TypeError(f"result must come from jaxals.sweep, got {type(result).__name__}")
    return result


def one_number(result: SweepResult, records: Any, select: Select, *, seeds: bool) -> np.ndarray:
    """The selected part of `records`, of shape (*grid, seeds, records) or (*grid, records)."""
    if records is None:
        raise ValueError("this needs every seed's records; sweep with record= and keep='all'")
    part = records if select is None else select(records)
    if getattr(part, "ndim", None) != len(result.grid) + 1 + seeds or np.iscomplexobj(part):
        raise ValueError(
            "each record must be one real number; choose it with select=, as in "
            "select=lambda records: records['error']"
        )
    return np.asarray(part, float)


def position(result: SweepResult, at: Mapping[str, float]) -> tuple[int | slice, ...]:
    """The index that fixes the grid's axes at the values in `at`, and keeps the others."""
    index: list[int | slice] = []
    for name, values in axis_numbers(result).items():
        if name not in at:
            index.append(slice(None))
        elif (found := np.flatnonzero(np.isclose(values, at[name], rtol=1e-6, atol=0))).size:
            index.append(int(found[0]))
        else:
            raise ValueError(f"at has {name} = {at[name]}, but the grid has only {values}")
    return tuple(index)


def check_names(at: Mapping[str, float], *results: SweepResult) -> None:
    """Refuses a name in `at` that no result swept."""
    swept = sorted({name for result in results for name in result.grid})
    if unknown := [name for name in at if name not in swept]:
        raise ValueError(f"at has {unknown[0]!r}, but the swept parameters are {swept}")


def quantile(values: np.ndarray, q: float, axis: int) -> np.ndarray:
    """A quantile in which NaN, from a run that diverged, counts as infinity."""
    ordered = np.sort(np.where(np.isnan(values), np.inf, values), axis)
    place = q * (values.shape[axis] - 1)
    low, high = (ordered.take(int(end(place)), axis) for end in (np.floor, np.ceil))
    weight = place % 1
    return (1 - weight) * low + weight * high if weight else low


def steps_to(result: SweepResult, tolerance: float, *, select: Select = None) -> np.ndarray:
    """The step at which each run's record first falls to `tolerance`; infinity if it never does.

    Between two records the value is taken to fall geometrically, so the count can be off by up to
    the sweep's `every`.

    Args:
        result: A sweep with `record` and keep="all".
        tolerance: A positive level, in the units of the record. `metrics.error` is a square.
        select: Takes one array out of records that are a pytree or are not numbers.

    Returns:
        A NumPy array of shape (*grid, seeds).
    """
    tolerance = checks.scalar("tolerance", tolerance, "(0, inf)")
    values, steps = one_number(checked(result), result.values, select, seeds=True), result.steps
    below, steps = values <= tolerance, np.asarray(steps)
    after = below.argmax(axis=-1)
    before = np.maximum(after - 1, 0)
    high, low = (np.take_along_axis(values, k[..., None], -1)[..., 0] for k in (before, after))
    with np.errstate(all="ignore"):
        share = np.log(high / tolerance) / np.log(high / low)
    share = np.where((share > 0) & (share < 1), share, 1)
    crossing = steps[before] + np.ceil(share * (steps[after] - steps[before]))
    return np.where(below.any(axis=-1), crossing, np.inf)
