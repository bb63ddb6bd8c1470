"""A sweep's result as a tidy table, and tables as CSV."""

import codecs
import csv
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxals._results.labelled_arrays import free_name, named_leaves
from jaxals._results.result import SweepResult, record_axes
from jaxals._tools import files

_CELLS = 2**18  # turned into text at a time


def table(result: SweepResult, costs: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """The records as columns of one length, ready for `pandas.DataFrame`.

    There is a row for each grid point, seed and step. The columns are the grid's names, "seed",
    "step", and one for each recorded number: "value" for a lone one, else its path, as in "error"
    or "x[3]". Complex numbers take two, ending in ".real" and ".imag". With keep="moments" there is
    no "seed", and each column becomes three, ending in ".mean", ".variance" and ".stderr".
    `costs` adds a column for each of "passes", "flops" and "seconds" that it names. A name that
    is taken, as by an axis of the grid, gets "value." in front.
    """
    if not isinstance(result, SweepResult):
        raise TypeError(f"result must come from jaxals.sweep, got {type(result).__name__}")
    axes, trees = record_axes(result), {"": result.values}
    if result.values is None:
        trees = {".mean": result.mean()}
        if result.seeds > 1:
            trees |= {".variance": result.variance(), ".stderr": result.stderr()}

    spread = np.meshgrid(*axes.values(), indexing="ij")
    columns = {name: values.ravel() for name, values in zip(axes, spread, strict=True)}
    for unit in [costs] if isinstance(costs, str) else dict.fromkeys(costs):
        spent = result.cost(unit)[..., 0, :] if result.values is None else result.cost(unit)
        columns[free_name(unit, columns)] = spent.flatten()
    for ending, tree in trees.items():
        for name, values in _columns(tree, len(axes), ending):
            columns[free_name(name, columns)] = values
    return columns


def write_csv(path: str | os.PathLike[str], rows: SweepResult | Mapping[str, Any], /) -> None:
    """Writes a result's `table`, or any columns by name, as UTF-8 CSV, whole or not at all.

    Numbers get the digits that read back exactly. Text that a spreadsheet would take for a
    formula, because it starts with =, +, - or @, gets a leading apostrophe.
    """
    if not isinstance(rows, SweepResult | Mapping):
        raise TypeError(
            "write_csv(path, rows) takes a sweep's result or a mapping from names to columns as "
            f"its second argument, got {type(rows).__name__}"
        )
    given = table(rows) if isinstance(rows, SweepResult) else rows
    # As objects, the numbers in a list stay numbers when text stands among them.
    columns = [np.asarray(c, None if hasattr(c, "dtype") else object) for c in given.values()]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        shapes = {name: column.shape for name, column in zip(given, columns, strict=True)}
        raise ValueError(f"the columns must be vectors of one length, got {shapes}")
    with files.whole(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "backslashreplace"))
        writer.writerow(map(_cell, given))
        height = max(1, _CELLS // len(columns))
        for first in range(0, len(columns[0]), height):
            writer.writerows(
                zip(*(_cells(c[first : first + height]) for c in columns), strict=True)
            )


def _columns(tree: Any, leading: int, ending: str) -> Iterator[tuple[str, np.ndarray]]:
    for stem, array in named_leaves(tree):
        for index in np.ndindex(array.shape[leading:]):
            name = stem + "".join(f"[{i}]" for i in index) + ending
            values = array[..., *index].flatten()
            if np.iscomplexobj(values):
                yield from ((f"{name}.real", values.real), (f"{name}.imag", values.imag))
            else:
                yield name, values


def _cells(column: np.ndarray) -> list[Any]:
    return column.tolist() if column.dtype.kind in "biuf" else [_cell(value) for value in column]


def _cell(value: Any) -> Any:
    timed = isinstance(value, np.datetime64 | np.timedelta64)  # `tolist` may give nanoseconds
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not timed:
        value = value.tolist()
    if isinstance(value, int | float | complex | None):
        return value
    text = str(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text
