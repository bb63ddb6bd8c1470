"""A preconditioner for a positive definite matrix whose spectrum falls, from a few of its rows."""

import numpy as np

from jaxals._solve.arrays import Product
from jaxals._solve.factor import adjoint_times, spectral_norm

_PIVOTS = 100  # drawn at a time
_WORTHWHILE = 0.9  # a draw that leaves more of the remaining trace than this is the last
_ROUNDING = 1e-10  # below this share of the diagonal, a pivot is mostly rounding


def preconditioner(
    rows: Product, diagonal: np.ndarray, dtype: np.dtype, generator: np.random.Generator
) -> tuple[Product, float]:
    """The inverse of F'F + mu I up to a factor, with A ~ F'F, and an estimate of |A|.

    This is the randomly pivoted Cholesky of Chen, Epperly, Tropp and Webber (2022), in blocks.
    For rank k it reads k rows and takes about 2 n k^2 operations. The diagonal is at most 1.
    """
    n, rank, remaining = len(diagonal), 0, diagonal.copy()
    F = np.empty((min(n, int(12 * n**0.5) + _PIVOTS), n), dtype)
    while rank + min(n, _PIVOTS) <= len(F) and (trace := remaining.sum()) > _ROUNDING * n:
        pivots = np.unique(generator.choice(n, _PIVOTS, p=remaining / trace))
        block = rows(pivots) - adjoint_times(F[:rank, pivots], F[:rank])
        if not np.isfinite(block).all():
            break
        values, vectors = np.linalg.eigh(block[:, pivots])
        kept = values > _ROUNDING
        fresh = F[rank : rank + kept.sum()]
        np.matmul((vectors[:, kept] / np.sqrt(values[kept])).conj().T, block, out=fresh)
        rank += len(fresh)
        remaining = np.maximum(remaining - np.einsum("ij,ij->j", fresh.conj(), fresh).real, 0)
        if remaining.sum() > _WORTHWHILE * trace:
            break
    F = F[:rank]
    gram = F @ F.conj().T
    norm = max(spectral_norm(gram), 1.0)
    shift = float(np.median(remaining))
    # If nothing remains A is singular, and a tiny shift would magnify rounding in its null space.
    shift = shift if shift > _ROUNDING else 1e-3 * norm
    root = np.linalg.inv(np.linalg.cholesky(gram + shift * np.eye(rank)))
    return lambda S: S - adjoint_times(F, adjoint_times(root, root @ (F @ S))), norm
