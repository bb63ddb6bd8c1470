"""The A, b and x0 of a solve: checked, and left where they are."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxals import _matrices
from jaxals._backend.tracing import is_traced, is_transforming
from jaxals._matrices import Dense, Matrix, convert, functions, operators
from jaxals._matrices.host import COPY_ENTRIES, Array, Bands, Compressed, HostMatrix, Products
from jaxals._matrices.unstored import Unstored
from jaxals._solve.choice import FORMED_AT_ONCE
from jaxals._solve.factored import ROOM
from jaxals._solve.request import Request
from jaxals._tools import checks
from jaxals._tools.pytree import PyTree, static

_CHECKED_WHOLE = 1024  # the largest order of a dense A that is proved positive definite
_SAMPLE = 64  # the rows and columns that stand for a larger one


class OnHost(PyTree):
    """A matrix that JAX does not hold. If it is stored, `copy` makes the `Matrix`."""

    matrix: HostMatrix = static()
    shape: tuple[int, int] = static()
    dense: bool = static(default=False)
    copy: Callable[[], Matrix] | None = static(default=None)


Operand = OnHost | Matrix


def in_jax(A: Operand) -> Matrix:
    """A as JAX reads it."""
    if isinstance(A, Matrix):
        return A
    if A.copy is None:
        raise TypeError(
            "A is a NumPy function or a SciPy operator, so JAX cannot differentiate or export; "
            "write it with jax.numpy, as a function that returns rows or as a jaxals.operator"
        )
    return A.copy()


def on_host(A: Operand) -> HostMatrix:
    """A as the host reads it. Its values must be visible."""
    return A.matrix if isinstance(A, OnHost) else convert.as_host_matrix(A.to_host(), A.dtype)


def is_hidden(tree: Any) -> bool:
    """Whether any value is traced, or lies partly in another process."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return is_traced(tree) or not all(array.is_fully_addressable for array in arrays)


def gather(
    A: Any, b: Any, x0: Any, request: Request, *, traced: bool
) -> tuple[Operand, Any, Any, bool]:
    """A, B and X0 in one type, with a right-hand side in each column, and whether b is a vector."""
    A, b = checks.unframed(A, b)
    b = checks.numbers("b", b) if not isinstance(b, list | tuple) else b
    shape = checks.numbers("b", b).shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"b must be a vector, or a matrix of right-hand sides, got shape {shape}")
    if not functions.is_function(A):
        dtype = _matrices.common_dtype(A=A, b=b)
        visible = request.automatic and not is_hidden(A)
        A = _stored(A, dtype, traced) if visible else _matrices.as_matrix(A, dtype)
    elif request.automatic:
        forms = functions.classified(
            A, shape[0], lambda own: _matrices.common_dtype(A=np.zeros((), own), b=b)
        )
        A, dtype = _unstored(forms, request.positive, traced), forms.dtype
    else:
        raise TypeError("method and sketch need a stored A, not an operator or a row function")
    m, n = A.shape
    if shape[0] != m:
        raise ValueError(f"b must have {m} rows, one for each row of A, got shape {shape}")
    B, X0 = _as_columns("b", b, dtype), None
    if x0 is not None:
        if (found := checks.numbers("x0", x0).shape) not in ((n,), (n, *shape[1:])):
            raise ValueError(f"x0 must have shape {(n, *shape[1:])}, like x, got shape {found}")
        X0 = _as_columns("x0", x0, dtype)
        X0 = (jnp if is_hidden(X0) else np).broadcast_to(X0, (n, B.shape[1]))
    if request.positive:
        _check_positive(A, dtype)
    return A, B, X0, len(shape) == 1


def _as_columns(name: str, value: Any, dtype: np.dtype) -> np.ndarray | jax.Array:
    array = checks.numbers(name, value)
    if is_hidden(array):
        return checks.cast(name, array.reshape(len(array), -1), dtype)
    return convert.rounded(name, np.array(array).reshape(len(array), -1), dtype)


def _stored(A: Any, dtype: np.dtype, traced: bool) -> OnHost:
    if not scipy.sparse.issparse(A) and (_matrices.is_sparse(A) or isinstance(A, Matrix)):
        A = _matrices.as_matrix(A, dtype).to_host()
    if not scipy.sparse.issparse(A) and not isinstance(A, np.memmap):
        A = np.asarray(checks.numbers("A", A))
    if len(A.shape) != 2 or 0 in A.shape:
        _matrices.as_matrix(A, dtype)  # raises
    matrix = convert.as_host_matrix(A, dtype, copy=traced)
    return OnHost(matrix, matrix.shape, matrix.dense, lambda: _matrices.as_matrix(A, dtype))


def _unstored(forms: functions.Forms, positive: bool, traced: bool) -> Operand:
    """A function is written out as an array wherever that costs little."""
    if forms.traceable and (traced or is_transforming()):
        M = forms.in_jax()
        # Reading all the rows of a row function costs no more than one product.
        most = COPY_ENTRIES if M.by_products else ROOM
        return Dense(M.to_dense()) if M.shape[0] * M.shape[1] <= most else M
    A = forms.on_host()
    m, n = A.shape
    if isinstance(A, Products) and n <= FORMED_AT_ONCE and m * n <= ROOM // 2:
        A = Array(A.by_columns(), A.dtype)
    elif isinstance(A, Products) and not positive:
        operators.check_adjoint(A)
    elif isinstance(A, Products) and m == n:
        operators.check_adjoint(A, hermitian=True)
        A = Products(A.times, A.times, A.shape, A.dtype, A.eps)
    return OnHost(A, A.shape)


def _check_positive(A: Operand, dtype: np.dtype) -> None:
    """Checks a small or sparse A whole, and any other on a sample of its rows and columns."""
    m, n = A.shape
    if m != n:
        raise ValueError(f"assume_a='pos' needs a square A, but A is not square: {m} x {n}")
    M = None if is_hidden(A) or isinstance(A, Unstored) else on_host(A)
    if not isinstance(M, Bands | Compressed):
        return
    lines = np.linspace(0, n - 1, n if n <= _CHECKED_WHOLE else _SAMPLE).round().astype(int)
    entries = M.matrix if isinstance(M, Compressed) else M.rows(lines)[:, lines]
    _matrices.check_positive(_matrices.as_matrix(entries, dtype), "assume_a='pos'")
