"""The numbers that the views show."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxals._results import axes
from jaxals._results.crossings import quantile
from jaxals._results.result import Select, SweepResult, axis_values, one_number


def checked(result: Any) -> SweepResult:
    """Returns `result` if it is a sweep's."""
    if not isinstance(result, SweepResult):
        raise TypeError(f"result must come from jaxals.sweep or study, got {type(result).__name__}")
    return result


def position(result: SweepResult, at: Mapping[str, float | str]) -> tuple[int | slice, ...]:
    """The index that fixes the grid's axes at the values in `at`, and keeps the others."""
    return tuple(
        axes.position(name, values, at[name]) if name in at else slice(None)
        for name, values in axis_values(result).items()
    )


def check_names(at: Mapping[str, float | str], *results: SweepResult) -> None:
    """Refuses a name in `at` that no result swept."""
    swept = sorted({name for result in results for name in result.grid})
    if unknown := [name for name in at if name not in swept]:
        raise ValueError(f"at has {unknown[0]!r}, but the swept parameters are {swept}")


def quantiles(result: SweepResult, select: Select, *levels: float) -> list[np.ndarray]:
    """Quantiles over seeds, each of shape (*grid, records)."""
    values = one_number(result, result.values, select, seeds=True)
    return [quantile(values, level, -2) for level in levels]


def middle(result: SweepResult, select: Select) -> np.ndarray:
    """The median over seeds, or the mean of a result that kept only moments."""
    if result.values is None:
        return one_number(result, result.mean(), select, seeds=False)
    return quantiles(result, select, 0.5)[0]


def steps_to(result: SweepResult, tolerance: float, *, select: Select = None) -> np.ndarray:
    """`result.steps_to(tolerance, select=select)`, of shape (*grid, seeds)."""
    return checked(result).steps_to(tolerance, select=select)
