"""The numbers that the views show."""

from collections.abc import Mapping

import numpy as np

from jaxals._results import axes
from jaxals._results.crossings import quantile
from jaxals._results.result import Select, SweepResult, axis_values, one_number


def check(at: Mapping[str, float | str], *results: object) -> None:
    """Refuses what is not a result, and a name in `at` that no result swept."""
    swept: set[str] = set()
    for each in results:
        if not isinstance(each, SweepResult):
            kind = type(each).__name__
            raise TypeError(f"result must come from jaxals.sweep or study, got {kind}")
        swept |= each.grid.keys()
    if unknown := [name for name in at if name not in swept]:
        raise ValueError(f"at has {unknown[0]!r}, but the swept parameters are {sorted(swept)}")


def position(result: SweepResult, at: Mapping[str, float | str]) -> tuple[int | slice, ...]:
    """The index that fixes the grid's axes at the values in `at`, and keeps the others."""
    return tuple(
        axes.position(name, values, at[name]) if name in at else slice(None)
        for name, values in axis_values(result).items()
    )


def levels(
    result: SweepResult, select: Select, band: tuple[float, float] | None = None
) -> list[np.ndarray]:
    """The median over seeds and the edges of its band, each of shape (*grid, records).

    A result that kept only moments gives the mean, and a standard error to each side.
    """
    if result.values is not None:
        values = one_number(result, result.values, select, seeds=True)
        return [quantile(values, level, -2) for level in (0.5, *(band or (0.5, 0.5)))]
    mean, banded = one_number(result, result.mean(), select, seeds=False), band and result.seeds > 1
    spread = one_number(result, result.stderr(), select, seeds=False) if banded else 0
    with np.errstate(invalid="ignore"):
        return [mean, mean - spread, mean + spread]


def steps_to(result: SweepResult, tolerance: float, *, select: Select = None) -> np.ndarray:
    """`result.steps_to(tolerance, select=select)`, of shape (*grid, seeds)."""
    check({}, result)
    return result.steps_to(tolerance, select=select)
