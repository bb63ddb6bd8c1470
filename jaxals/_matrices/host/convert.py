"""From a stored matrix to the form in which the host reads it."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxals._matrices.host.base import finite
from jaxals._matrices.host.dense import COPY_ENTRIES, Array
from jaxals._matrices.host.numerics import double
from jaxals._matrices.host.sparse import Compressed
from jaxals._tools import checks


def as_host_matrix(A: Any, dtype: np.dtype, *, copy: bool = False) -> Array | Compressed:
    """Takes a NumPy or SciPy array. A large dense one is read in place, and checked only then."""
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csr_array(A, copy=copy)
        parts = rounded("A", A.data, dtype), A.indices, A.indptr
        return Compressed(scipy.sparse.csr_array(parts, A.shape), double(dtype))
    if A.size <= COPY_ENTRIES:
        A = np.array(rounded("A", A, dtype), double(dtype), copy=copy or None)
    return Array(A, double(dtype))


def rounded(name: str, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Finite entries, as the user's type holds them."""
    same = values.dtype == dtype
    return finite(name, values) if same else np.asarray(checks.cast(name, values, dtype))
