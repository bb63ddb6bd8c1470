"""The axes of a grid: numbers, or plain-text labels for anything else."""

from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals._tools.pytree import name_of


class Axis(NamedTuple):
    """What `setup` is given along one axis, and the number or the label of each."""

    items: list[Any]
    labels: np.ndarray


def checked_axes(grid: Mapping[str, Iterable[Any]] | None) -> dict[str, Axis]:
    """The axes of a study."""
    if not isinstance(grid, Mapping | None):
        raise TypeError(
            f"grid must be a mapping such as {{'size': [1, 4]}}, got {type(grid).__name__}"
        )
    return {name: _axis(name, given) for name, given in (grid or {}).items()}


def _axis(name: str, given: Iterable[Any]) -> Axis:
    if not isinstance(name, str) or name in ("seed", "step"):
        raise ValueError(f"grid has {name!r}, but an axis needs a name other than seed and step")
    unordered = isinstance(given, set | frozenset)
    if isinstance(given, str | bytes) or unordered or not np.iterable(given):
        raise TypeError(
            f"grid[{name!r}] must be a list of values, or a mapping from labels to values; "
            f"got {type(given).__name__}"
        )
    if isinstance(given, np.ndarray | jax.Array) and given.ndim == 1:
        given = given.tolist()
    names = list(given)
    items = list(given.values()) if isinstance(given, Mapping) else names
    if not items:
        raise ValueError(f"grid[{name!r}] is empty")
    numeric = all(map(_is_number, names))
    labels = np.array(names) if numeric else np.array([label_of(each) for each in names], object)
    if len(set(labels.tolist())) < len(labels) or (labels != labels).any():
        raise ValueError(
            f"grid[{name!r}] has the labels {labels.tolist()}, which do not tell its values apart; "
            "give it as a mapping from labels to values"
        )
    return Axis(items, labels)


def label_of(item: Any) -> str:
    """The text for a value: itself if it is plain, and otherwise its name."""
    if item is None or isinstance(item, str) or _is_number(item):
        return str(item)
    if isinstance(name := getattr(item, "name", None), str):
        return name
    if type(item) in (tuple, list):
        return f"({', '.join(map(label_of, item))})"
    return name_of(item)


def shown(values: np.ndarray, least: int = 6) -> list[str]:
    """An axis as text. Numbers get `least` digits, or as many as tell them apart."""
    if np.asarray(values).dtype.kind != "f":
        return [str(value) for value in values]
    for digits in range(least, 18):
        texts = [f"{value:.{digits}g}" for value in values]
        if len(set(texts)) >= len(np.unique(values)):
            break
    return texts


def positions(name: str, values: np.ndarray, wanted: Any) -> int | list[int]:
    """The place of one value on an axis, or the places of a list of them."""
    if isinstance(wanted, list | range | Set) or getattr(wanted, "ndim", 0) == 1:
        if not len(wanted):
            raise ValueError(f"{name} has an empty list of values")
        return [position(name, values, each) for each in wanted]
    return position(name, values, wanted)


def position(name: str, values: np.ndarray, wanted: Any) -> int:
    """The place of a value on an axis. A real number may be off by rounding: the nearest wins."""
    found = np.zeros(len(values), bool)
    if values.dtype == object:
        found = values == label_of(wanted)
    elif _is_number(wanted):
        found = values == wanted
        if not found.any() and values.dtype.kind in "fc":
            found = np.isclose(values, wanted, rtol=1e-6, atol=0)
            gaps = abs(values[found] - wanted)
            found[found] = gaps == gaps.min(initial=np.inf)
    if not found.any():
        raise ValueError(f"there is no {name} = {wanted}: the grid has only {values.tolist()}")
    return int(np.argmax(found))


def _is_number(item: Any) -> bool:
    array = isinstance(item, np.generic | np.ndarray | jax.Array)
    return item.ndim == 0 and item.dtype.kind in "biuf" if array else isinstance(item, int | float)
