"""The sizes of rows and columns, and the scaling that makes them even."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.meshes import varying
from jaxals._matrices.host import COPY_ENTRIES, Compressed, HostMatrix
from jaxals._solve.verdict import Product, namespace, term_sizes
from jaxals._tools.arithmetic import squared

GRADED = 1e3  # rows whose norms differ by more than this factor are in different units
_SWEEPS = 300


def positive(sizes: Any) -> Any:
    """Norms to divide by: each zero becomes the largest, or 1."""
    return namespace(sizes).where(sizes > 0, sizes, sizes.max() + (sizes.max() == 0))


def spread(sizes: Any) -> Any:
    """The ratio of the largest norm to the smallest that is not zero."""
    sizes = positive(sizes)
    return sizes.max() / sizes.min()


def row_sizes(times: Product, transposed_times: Product, rows: Any, needed: Any = True) -> Any:
    """The divisors of the rows of |A| that, with some for the columns, make all its sums even.

    The products are with |A|, and the outcome does not depend on how A was scaled. This is the
    iteration of Sinkhorn and Knopp (1967).
    """

    def sweep(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        rows, _, count = state
        sums = times(1 / positive(transposed_times(1 / rows)))
        change = xp.where(sums > 0, sums / rows, (sums / rows).max())
        return rows * positive(change), spread(change) > 1.05, count + 1

    def unfinished(state: tuple[Any, Any, Any]) -> Any:
        return (
            state[1] & (state[2] < _SWEEPS) & (spread(state[0]) < xp.finfo(rows.dtype).max ** 0.5)
        )

    xp = namespace(rows)
    state = rows, xp.asarray(needed), 0
    if xp is not np:
        return jax.lax.while_loop(unfinished, sweep, varying(state))[0]
    while unfinished(state):
        state = sweep(state)
    return state[0]


def row_weights(A: HostMatrix) -> np.ndarray | None:
    """Powers of two that bring the equations to one size, or None if they need none."""
    rows = positive(A.row_norms)
    if spread(rows) <= GRADED:
        return None
    if spread(A.weighted(rows.min() / rows).column_norms) > GRADED:
        # The rows may be uneven only because the columns are.
        alone = positive(A.adjoint().weighted(1 / positive(A.column_norms)).column_norms)
        if spread(alone) <= GRADED:
            return None
        if isinstance(A, Compressed) or (A.dense and A.shape[0] * A.shape[1] <= COPY_ENTRIES):
            entries = abs(A.matrix if isinstance(A, Compressed) else A.to_dense())
            rows = row_sizes(entries.dot, entries.T.dot, rows)
        elif not A.dense:
            times, back = (functools.partial(term_sizes, f) for f in (A.times, A.adjoint_times))
            rows = row_sizes(times, back, rows[:, None])[:, 0]
    return 2 ** np.round(np.log2(rows.max() ** 0.5 * rows.min() ** 0.5 / rows))


def norms(V: jax.Array) -> jax.Array:
    """The norm of a vector, or of each column."""
    unit = unit_scale(jnp.abs(V).max(axis=0))
    return jnp.sqrt(squared(V * unit.astype(V.dtype)).sum(axis=0)) / unit


def unit_scale(size: jax.Array) -> jax.Array:
    """A power of two that brings `size` near 1. Multiplying by it rounds nothing."""
    limits, size = jnp.finfo(size.dtype), jax.lax.stop_gradient(size)
    size = jnp.where(size > 0, jnp.clip(size, 16 * limits.tiny, limits.max / 16), 1)
    bits = jax.lax.bitcast_convert_type(size, f"uint{limits.bits}")
    return 1 / jax.lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, size.dtype)
