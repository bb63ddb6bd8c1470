"""A block that moves x along its rows solves with M = S'AA'S, which squares their condition."""

import numpy as np

from jaxals import _matrices
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks


def warn_of_uneven_columns(A: _matrices.Matrix, p: int) -> None:
    """Warns if M holds fewer than p of the columns above rounding, though A has more."""
    if p == 1 or not (A.dense or A.sparse) or is_traced(A) or not A.stored.is_fully_addressable:
        return
    entries = abs(A.to_host()[:: 1 if A.sparse else 1 + A.shape[0] // 1024]).astype(float)
    lengths = entries.sum(axis=1)  # the length of a row does no harm, so it is divided out
    sizes = np.sort(1 / np.where(lengths > 0, lengths, 1) @ entries)[::-1][:p]
    spread = sizes[0] / sizes[sizes > 0][-1] if sizes.any() else 1
    if spread > ((p + 8) * np.finfo(A.dtype).eps) ** -0.5:
        checks.warn(
            f"the columns of A differ in length by a factor of {spread:.0e}, so a block of {p} "
            "equations loses the short ones to rounding, and will not find their unknowns; scale "
            "the columns to one length, and scale x back"
        )
