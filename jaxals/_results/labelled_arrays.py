"""Records with names: for the columns of a table, and for xarray."""

from collections.abc import Container, Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxals._archive import on_host
from jaxals._tools.pytree import Tree, label

if TYPE_CHECKING:
    import xarray


def free_name(name: str, taken: Container[str]) -> str:
    """The name, with "value." in front if it is taken. The grid's axes take theirs first."""
    return free_name(f"value.{name}", taken) if name in taken else name


def named_leaves(records: Tree) -> Iterator[tuple[str, np.ndarray]]:
    """Each array with its path, as in "error" or "pair[0]". A lone one is "value"."""
    for path, leaf in jax.tree.leaves_with_path(records):
        parts = [label(entry) for entry in path]
        if not parts or isinstance(parts[0], int):
            parts.insert(0, "value")
        yield "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts)[1:], on_host(leaf)


def to_xarray(
    records: Tree, axes: dict[str, np.ndarray], costs: dict[str, np.ndarray]
) -> "xarray.DataArray | xarray.Dataset":
    """A copy of records whose leading axes are `axes`, with the costs as further coordinates."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: pip install xarray") from error
    taken = set(axes)

    def claimed(name: str) -> str:
        taken.add(name := free_name(name, taken))
        return name

    spent = {claimed(unit): (list(axes), np.array(cost)) for unit, cost in costs.items()}
    arrays = {claimed(name): np.array(array) for name, array in named_leaves(records)}
    variables = {
        name: ([*axes, *(claimed(f"{name}_{k}") for k in range(array.ndim - len(axes)))], array)
        for name, array in arrays.items()
    }
    found = xarray.Dataset(variables, spent | axes)
    return found[next(iter(variables))] if jax.tree_util.all_leaves([records]) else found
