"""A block that moves x along its rows solves with M = S'AA'S, which squares their condition."""

import numpy as np

from jaxals import _matrices
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks


def warn_of_uneven_columns(A: _matrices.Matrix, p: int, name: str = "A") -> None:
    """Warns if some blocks of p rows would have a higher rank in M with the columns scaled."""
    if p == 1 or not (A.dense or A.sparse) or is_traced(A) or not A.stored.is_fully_addressable:
        return
    entries, m, least = A.to_host(), A.shape[0], ((p + 8) * np.finfo(A.dtype).eps) ** 0.5
    sizes = abs(entries[:: 1 if A.sparse else 1 + m // 1024]).sum(axis=0, dtype=float)
    if not sizes.any() or (spread := sizes.max() / sizes[sizes > 0].min()) < 0.03 / least:
        return

    def rank(R: np.ndarray) -> int:
        lengths = abs(R).max(axis=1, keepdims=True)  # the length of a row does no harm
        return np.linalg.matrix_rank(R / np.where(lengths > 0, lengths, 1), rtol=least)

    def loses_rank(start: int) -> bool:
        R = entries[start : start + p]
        used = np.flatnonzero((abs(R).sum(axis=0) > 0) & (sizes > 0))
        R = R[:, used].toarray() if A.sparse else R[:, used]
        return used.size > 0 and rank(R) < rank(R / sizes[used])

    if all(loses_rank(max(0, m - p) * quarter // 4) for quarter in (1, 2, 3)):
        checks.warn(
            f"the columns of {name} differ in length by a factor of {spread:.0e}, so a block of "
            f"{p} equations can lose the short ones to rounding, and miss their unknowns; scale "
            "the unknowns so that the columns have one length"
        )
