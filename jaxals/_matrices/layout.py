"""Where the entries of a sparse matrix lie, and how wide a piece of a row is read at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.tracing import is_traced
from jaxals._tools.pytree import PyTree, static

_PIECE_COST = 12  # what one more turn of the loop over a row costs, counted in entries


class Layout(PyTree):
    """Positions in row order, each once. Padding at the end has row m and column n.

    Attributes:
        rows: The row of each entry.
        columns: The column of each entry.
        starts: Where each row begins, and where the last one ends.
        width: The entries in one piece of a row.
        longest: At least the length of the longest row.
    """

    rows: jax.Array
    columns: jax.Array
    starts: jax.Array
    width: int = static()
    longest: int = static()


def compress(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> tuple[Any, Layout]:
    """Sorts triples by row, adds up repeated positions and drops those out of range.

    NumPy does the work wherever it can see the data, so nothing is compiled for them.
    """
    m, n = shape
    if max(m, n) + 2 * len(rows) >= 2**31:
        raise ValueError(f"A is too large for 32-bit indices: {m} x {n} with {len(rows)} entries")
    traced = is_traced((rows, columns))
    xp: Any = jnp if traced else np
    rows, columns = xp.asarray(rows), xp.asarray(columns)
    outside = (rows >= m) | (columns >= n)
    rows = xp.where(outside, m, rows).astype(np.int32)
    columns = xp.where(outside, n, columns).astype(np.int32)
    order: Any
    if traced:
        order = jnp.lexsort((columns, rows))
    else:
        order = np.argsort(rows.astype(np.int64) * (n + 1) + columns, kind="stable")
    rows, columns = rows[order], columns[order]
    fresh = (xp.diff(rows, prepend=-1) != 0) | (xp.diff(columns, prepend=-1) != 0)
    slots = xp.cumsum(fresh) - 1

    if traced:
        longest = max(1, min(n, len(rows)))
        width = min(longest, _rounded(2 * len(rows) // m + 1))
        entries = len(rows)
    else:
        lengths = np.bincount(rows[fresh], minlength=m + 1)[:m]
        width, longest = _best_width(lengths), _rounded(int(lengths.max()))
        entries = int(fresh.sum())
    size = _rounded(entries + longest + width)

    def place(fill: int, indices: Any) -> Any:
        if traced:
            return jnp.full(size, fill, jnp.int32).at[slots].set(indices)
        return np.pad(indices[fresh], (0, size - entries), constant_values=fill)

    summed: Any
    if traced or is_traced(values):
        summed = jax.ops.segment_sum(jnp.where(outside, 0, values)[order], slots, size)
    else:
        summed = np.zeros(size, values.dtype)
        np.add.at(summed, slots, np.where(outside, 0, np.asarray(values))[order])
    rows, columns = place(m, rows), place(n, columns)
    starts = xp.searchsorted(rows, xp.arange(m + 1, dtype=np.int32)).astype(np.int32)
    with jax.ensure_compile_time_eval():  # apart, or traced values would hide the layout too
        return jax.device_put(summed), jax.device_put(Layout(rows, columns, starts, width, longest))


def _rounded(size: int) -> int:
    """Rounds up to three binary digits, so that similar matrices share compiled code."""
    unit = 1 << max(0, size.bit_length() - 3)
    return max(1, -(-size // unit) * unit)


def _best_width(lengths: np.ndarray) -> int:
    """The width at which reading every row once costs least."""
    distinct, counts = np.unique(np.maximum(lengths, 1), return_counts=True)

    def cost(width: int) -> int:
        loop = _PIECE_COST if width < distinct[-1] else 0
        return int(counts @ (-(-distinct // width) * (width + _PIECE_COST) + loop))

    return min(sorted({_rounded(int(length)) for length in distinct}), key=cost)
