"""The benchmarks' problems."""

import numpy as np
import scipy.sparse

from jaxals import problems


def sparse(m: int, n: int, entries: int = 10) -> problems.Problem:
    """A consistent system with `entries` normal values at random places in each row."""
    generator = np.random.default_rng(0)
    columns = generator.integers(n, size=m * entries, dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * entries
    A = scipy.sparse.csr_array((generator.normal(size=m * entries), columns, starts), (m, n))
    A.sum_duplicates()
    return problems.planted(A)


def squared_norms(A: np.ndarray | scipy.sparse.csr_array) -> np.ndarray:
    """|a_i|^2 for every row."""
    return (A * A).sum(axis=1)
