"""The A, b and x0 of a solve: checked, and left where they are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxals import _matrices
from jaxals._backend.tracing import is_traced, is_transforming
from jaxals._matrices import Matrix, functions
from jaxals._matrices.functions import LinearFunction, RowFunction
from jaxals._matrices.host import COPY_ENTRIES, Array, Compressed, Entries, HostMatrix, double
from jaxals._solve.automatic import FORMED_AT_ONCE
from jaxals._solve.factored import ROOM
from jaxals._solve.request import Request
from jaxals._tools import checks
from jaxals._tools.pytree import PyTree, static

_CHECKED_WHOLE = 1024  # the largest order of a dense A that is proved positive definite
_SAMPLE = 64  # the rows and columns that stand for a larger one


class OnHost(PyTree):
    """A matrix that JAX does not hold. `in_jax` makes the copy that a derivative needs."""

    matrix: HostMatrix = static()
    in_jax: Callable[[], Matrix] = static()
    stored: bool = static(default=True)

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n)."""
        return self.matrix.shape


Operand = OnHost | Matrix | LinearFunction


class Inputs(NamedTuple):
    """The data in one type, with a right-hand side in each column of B."""

    A: Operand
    B: np.ndarray | jax.Array
    X0: np.ndarray | jax.Array | None
    single: bool


def is_hidden(tree: Any) -> bool:
    """Whether any value is traced, or lies partly in another process."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return is_traced(tree) or not all(array.is_fully_addressable for array in arrays)


def gather(A: Any, b: Any, x0: Any, request: Request, *, traced: bool) -> Inputs:
    """Checks the data. For the automatic choice, A stays on the host unless it is traced."""
    A, b = checks.unframed(A, b)
    b = checks.numbers("b", b) if not isinstance(b, list | tuple) else b
    shape = checks.numbers("b", b).shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"b must be a vector, or a matrix of right-hand sides, got shape {shape}")
    if functions.is_function(A):
        if not request.automatic:
            raise TypeError(
                "method and sketch need a stored A, not an operator or a function that returns rows"
            )
        operand, dtype = _unstored(A, b, shape[0], request.positive, traced)
    else:
        dtype = _matrices.common_dtype(A=A, b=b)
        on_host = request.automatic and not is_hidden(A)
        operand = _stored(A, dtype, traced) if on_host else _matrices.as_matrix(A, dtype)
    m, n = operand.shape
    if shape[0] != m:
        raise ValueError(f"b must have {m} rows, one for each row of A, got shape {shape}")
    B, X0 = _as_columns("b", b, dtype), None
    if x0 is not None:
        if (found := checks.numbers("x0", x0).shape) not in ((n,), (n, *shape[1:])):
            raise ValueError(f"x0 must have shape {(n, *shape[1:])}, like x, got shape {found}")
        X0 = _as_columns("x0", x0, dtype)
        X0 = (jnp if is_hidden(X0) else np).broadcast_to(X0, (n, B.shape[1]))
    return Inputs(operand, B, X0, len(shape) == 1)


def _as_columns(name: str, value: Any, dtype: np.dtype) -> np.ndarray | jax.Array:
    array = checks.numbers(name, value)
    if is_hidden(array):
        return checks.cast(name, array.reshape(len(array), -1), dtype)
    return _rounded(name, np.array(array).reshape(len(array), -1), dtype)


def _stored(A: Any, dtype: np.dtype, traced: bool) -> OnHost:
    """A small array is checked and copied here. The solvers check any other as they read it."""
    if not scipy.sparse.issparse(A) and (_matrices.is_sparse(A) or isinstance(A, Matrix)):
        A = _matrices.as_matrix(A, dtype).to_host()
    if not scipy.sparse.issparse(A) and not isinstance(A, np.memmap):
        A = np.asarray(checks.numbers("A", A))
    if len(A.shape) != 2 or 0 in A.shape:
        _matrices.as_matrix(A, dtype)  # raises
    host: HostMatrix
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csr_array(A, copy=traced)
        values = _rounded("A", A.data, dtype)
        host = Compressed(
            scipy.sparse.csr_array((values, A.indices, A.indptr), A.shape), double(dtype)
        )
    elif A.size <= COPY_ENTRIES:
        A = _rounded("A", A.copy() if traced else A, dtype)
        host = Array(np.asarray(A, double(dtype)), double(dtype))
    else:
        host = Array(A, double(dtype))
    return OnHost(host, lambda: _matrices.as_matrix(A, dtype))


def _rounded(name: str, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Finite entries, as the user's type holds them."""
    if values.dtype != dtype:
        return np.asarray(checks.cast(name, values, dtype))
    checks.magnitude(name, values)
    return values


def _unstored(A: Any, b: Any, m: int, positive: bool, traced: bool) -> tuple[Operand, np.dtype]:
    found, dtype = functions.classified(
        A, m, lambda dtype: _matrices.common_dtype(A=np.zeros((), dtype), b=b)
    )
    if isinstance(found, RowFunction):
        if found.traceable and (traced or found.traced):
            return found.in_jax(dtype), dtype
        return OnHost(found.on_host(dtype), _refuse_derivative, stored=False), dtype
    if isinstance(found, LinearFunction):
        if traced or is_transforming():
            return functions.traced_operator(found, dtype), dtype
        found = functions.host_operator(found, dtype)
    (m, n), host = found.shape, found.self_adjoint() if positive else found
    if n <= FORMED_AT_ONCE and m * n <= ROOM // 2:
        return OnHost(
            Array(found.by_columns(), found.dtype), _refuse_derivative, stored=False
        ), dtype
    if not positive:
        functions.check_adjoint(host)
    elif m == n:
        functions.check_adjoint(host, "it is not symmetric (Hermitian), as assume_a='pos' says")
    return OnHost(host, _refuse_derivative, stored=False), dtype


def _refuse_derivative() -> Matrix:
    raise TypeError(
        "A is a NumPy function or a SciPy operator, so JAX cannot differentiate; write it with "
        "jax.numpy, as a function that returns rows or as a jaxals.operator"
    )


def check_positive(A: Operand, dtype: np.dtype) -> None:
    """Checks a small or sparse A whole, and any other on a sample of its rows and columns."""
    m, n = A.shape
    if m != n:
        raise ValueError(
            f"assume_a='pos' needs a positive definite A, but A is not square: {m} x {n}"
        )
    if is_hidden(A) or isinstance(A, LinearFunction):
        return
    host: Any = A.matrix if isinstance(A, OnHost) else on_host(A)
    if not isinstance(host, Entries):
        return
    if isinstance(host, Compressed):
        entries = host.matrix
    elif n <= _CHECKED_WHOLE:
        entries = host.to_dense()
    else:
        lines = np.linspace(0, n - 1, _SAMPLE).astype(int)
        entries = host.rows(lines)[:, lines]
    _matrices.check_positive(_matrices.as_matrix(entries, dtype), "assume_a='pos'")


def on_host(A: Matrix) -> HostMatrix:
    """A matrix whose values can be seen, as the host reads it."""
    found = A.to_host()
    if A.sparse:
        return Compressed(found, double(A.dtype))
    return Array(found, double(A.dtype)).copied_if_small()
