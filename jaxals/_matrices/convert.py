"""From the arrays that users have to a `Matrix`."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxals._backend.tracing import is_traced
from jaxals._matrices.base import Matrix
from jaxals._matrices.dense import Dense
from jaxals._matrices.functions import classified, is_function
from jaxals._matrices.host import COPY_ENTRIES, Array, Compressed
from jaxals._matrices.host.base import finite
from jaxals._matrices.host.numerics import double
from jaxals._matrices.layout import compress
from jaxals._matrices.sparse import Sparse
from jaxals._matrices.unstored import Unstored
from jaxals._tools import checks


def _is_jax_sparse(A: Any) -> bool:
    # Whoever holds a BCOO has imported its module; nobody else should pay for that.
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(A, module.BCOO | module.BCSR)


def is_sparse(A: Any) -> bool:
    """Tells whether A is in one of the accepted sparse forms."""
    return scipy.sparse.issparse(A) or _is_jax_sparse(A) or isinstance(A, Sparse)


def _dtype(name: str, value: Any) -> Any:
    typed = is_sparse(value) or isinstance(value, Matrix)
    return value.dtype if typed else checks.numbers(name, value).dtype


def common_dtype(**data: Any) -> Any:
    """The floating type that holds all the data. Integers and Python lists set no precision."""
    widths, is_complex = {}, False
    for name, value in data.items():
        dtype = _dtype(name, value)
        is_complex |= bool(jnp.issubdtype(dtype, jnp.complexfloating))
        if jnp.issubdtype(dtype, jnp.inexact) and not isinstance(value, list | tuple):
            widths[name] = jnp.finfo(dtype).bits
    available = 64 if checks.x64() else 32
    if wide := [name for name, bits in widths.items() if bits > 32 == available]:
        checks.warn(
            f"{' and '.join(wide)}: double precision is rounded to single, because jax_enable_x64 "
            "is off. Call jaxals.configure() first, or pass float32 data."
        )
    if min(max(widths.values(), default=64), available) > 32:
        return np.dtype(np.complex128 if is_complex else np.float64)
    return np.dtype(np.complex64 if is_complex else np.float32)


def as_matrix(A: Any, dtype: Any, name: str = "A") -> Matrix:
    """Checks A, which messages call `name`, and stores it with entries of `dtype`."""
    if isinstance(A, Dense):
        return A.replace(array=A.array.astype(dtype))
    if isinstance(A, Sparse):
        return A.replace(values=A.values.astype(dtype))
    if not is_sparse(A):
        A = checks.numbers(name, A)
    if len(A.shape) != 2:
        raise ValueError(f"{name} must be a matrix, with 2 dimensions, got shape {A.shape}")
    if 0 in A.shape:
        raise ValueError(f"{name} is empty: it has shape {A.shape}")
    if not is_sparse(A):
        return Dense(checks.cast(name, A, dtype))
    rows, columns, values = _triples(A)
    values, layout = compress(rows, columns, checks.cast(name, values, dtype), A.shape)
    return Sparse(values, layout, A.shape[1])


def as_host_matrix(A: Any, dtype: np.dtype, *, copy: bool = False) -> Array | Compressed:
    """Takes a NumPy or SciPy array. A large dense one is read in place, and checked only then."""
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csr_array(A, copy=copy)
        A.data = rounded("A", A.data, dtype)
        return Compressed(A, double(dtype))
    if A.size <= COPY_ENTRIES:
        A = np.array(rounded("A", A, dtype), double(dtype), copy=copy or None)
    return Array(A, double(dtype))


def rounded(name: str, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Finite entries, as the user's type holds them."""
    same = values.dtype == dtype
    return finite(name, values) if same else np.asarray(checks.cast(name, values, dtype))


def as_system_data(A: Any, b: Any, **geometry: Any) -> tuple[Matrix, jax.Array]:
    """Checks A and b and gives them one type. The geometry can make it complex, but no wider."""

    def common(A: Any) -> Any:
        dtype = common_dtype(A=A, b=b)
        if any(v is not None and _dtype(name, v).kind == "c" for name, v in geometry.items()):
            return np.promote_types(dtype, np.complex64)
        return dtype

    A, b = checks.unframed(A, b)
    matrix: Matrix
    if isinstance(A, Unstored):
        if common(A) != A.dtype:
            raise TypeError(f"b does not fit an A of {A.dtype}; build the system anew")
        matrix = A
    elif is_function(A):
        m = (checks.numbers("b", b).shape or (1,))[0]
        matrix = classified(A, m, lambda dtype: common(np.zeros((), dtype))).in_jax()
    else:
        matrix = as_matrix(A, common(A))
    dtype = matrix.dtype
    b = checks.vector("b", b, matrix.shape[0], dtype, "one entry for each row of A")
    top, limits = checks.magnitude("A", matrix.stored), np.finfo(dtype)
    low = float(limits.tiny / limits.eps) ** 0.5
    high = (float(limits.max) / max(1, matrix.stored.size)) ** 0.5
    if top and not low < top < high:
        raise ValueError(
            f"A has entries of size {top:.1e}, whose squares do not fit in {dtype}; "
            "scale A and b by the same factor"
        )
    return matrix, b


def _triples(A: Any) -> tuple[Any, Any, Any]:
    if scipy.sparse.issparse(A):
        A = A.tocoo()
        return A.row, A.col, A.data
    if A.n_batch or A.n_dense:
        raise ValueError("A has batch or dense dimensions; pass a BCOO or BCSR that has neither")
    indices = A.indices if is_traced(A.indices) else np.asarray(A.indices)
    if not hasattr(A, "indptr"):
        return indices[:, 0], indices[:, 1], A.data
    xp: Any = jnp if is_traced(A.indptr) else np
    rows = xp.searchsorted(xp.asarray(A.indptr), xp.arange(len(indices)), side="right") - 1
    return rows, indices, A.data
