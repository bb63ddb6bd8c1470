"""The sizes of rows and columns, and the scaling that makes them even."""

import functools

import numpy as np

from jaxals._matrices.host import COPY_ENTRIES, Compressed, HostMatrix
from jaxals._solve.arrays import Array, Product, namespace, positive, repeat, spread, term_sizes

GRADED = 1e3  # rows whose norms differ by more than this factor are in different units
_SWEEPS = 300


def row_sizes(
    times: Product, transposed_times: Product, rows: Array, needed: Array = True
) -> Array:
    """The divisors of the rows of |A| that, with some for the columns, make all its sums even.

    The products are with |A|, and the outcome does not depend on how A was scaled. This is the
    iteration of Sinkhorn and Knopp (1967).
    """
    xp = namespace(rows)

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, sweeps_left = state
        sums = times(1 / positive(transposed_times(1 / rows)))
        change = positive(xp.where(sums > 0, sums / rows, 0))
        going = (spread(change) > 1.05) & (spread(rows * change) < xp.finfo(rows.dtype).max ** 0.5)
        return rows * change, going * (sweeps_left - 1)

    return repeat(lambda state: state[1] > 0, sweep, (rows, needed * _SWEEPS))[0]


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
