"""The A, b and x0 of a solve: checked, left in place if large, and scaled to size 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxals import _matrices
from jaxals._matrices import Matrix, Operator
from jaxals._matrices.host import Host
from jaxals._matrices.streamed import Generated, Streamed
from jaxals._solve.goal import unit_scale
from jaxals._tools import checks
from jaxals._tools.pytree import as_pytree, is_traced

_COPY_BYTES = 2**25  # a NumPy array larger than this is read in place
_SAMPLE = 64  # the rows that stand for a matrix which is not read whole


class Inputs(NamedTuple):
    """The data, with one right-hand side in each row of B. `host` is A if it stays outside JAX."""

    A: Operator
    B: jax.Array
    X0: jax.Array | None
    host: Host | None
    single: bool


def gather(A: Any, b: Any, x0: Any, *, in_place: bool, traced: bool) -> Inputs:
    """Checks the data. With `in_place`, a large NumPy array is not copied."""
    b, host = checks.numbers("b", b) if not isinstance(b, list | tuple) else b, None
    shape = checks.numbers("b", b).shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(f"b must be a vector, or a matrix of right-hand sides, got shape {shape}")
    if callable(A):
        operator, host = _from_function(A, b, shape[0], traced)
    elif in_place and not traced and _is_large(A):
        host = Host(np.asarray(A), A.shape, _matrices.common_dtype(A=A, b=b))
        operator = Streamed.of(host, pin=False)
    else:
        operator = _matrices.as_matrix(A, _matrices.common_dtype(A=A, b=b))
    m, n = operator.shape
    if shape[0] != m:
        raise ValueError(f"b must have {m} rows, one for each row of A, got shape {shape}")
    B, X0 = _as_rows("b", b, operator.dtype), None
    if x0 is not None:
        if (found := checks.numbers("x0", x0).shape) not in ((n,), (n, *shape[1:])):
            raise ValueError(f"x0 must have shape {(n, *shape[1:])}, like x, got shape {found}")
        X0 = jnp.broadcast_to(_as_rows("x0", x0, operator.dtype), (len(B), n))
    return Inputs(operator, B, X0, host, len(shape) == 1)


def _is_large(A: Any) -> bool:
    plain = isinstance(A, np.ndarray) and not np.ma.isMaskedArray(A)
    return plain and A.ndim == 2 and A.nbytes > _COPY_BYTES


def _as_rows(name: str, value: Any, dtype: Any) -> jax.Array:
    array = checks.numbers(name, value)
    return checks.cast(name, array[None] if array.ndim == 1 else array.T, dtype)


def _from_function(function: Any, b: Any, m: int, traced: bool) -> tuple[Operator, Host | None]:
    if hasattr(function, "matvec"):
        raise TypeError(
            "A is a LinearOperator, which has no rows; pass a function that returns rows"
        )
    indices = np.arange(min(m, 2), dtype=np.int32)
    try:
        rows, traceable = jax.eval_shape(lambda i: jnp.asarray(function(i)), indices), True
    except Exception:  # NumPy code fails on a tracer in many ways; a real fault recurs just below
        rows, traceable = checks.numbers("A", function(indices)), False
    if rows.ndim != 2 or rows.shape[0] != len(indices) or rows.shape[1] == 0:
        raise ValueError(
            f"A must return one row for each number that it is given: shape ({len(indices)}, n) "
            f"for {indices}, got shape {rows.shape}"
        )
    shape, dtype = (m, rows.shape[1]), _matrices.common_dtype(A=np.zeros((), rows.dtype), b=b)
    if traceable:
        # JAX would reuse the trace of a function whose variables have changed since, and the solve
        # would converge on the old matrix. A pytree names its variables; anything else is new.
        if as_pytree(function) is not function:
            function = as_pytree(lambda rows, given=function: given(rows))
        return Generated(jnp.ones((), dtype), shape, function), None
    host = Host(function, shape, dtype)
    return Streamed.of(host, pin=traced), host


def _spread(m: int) -> np.ndarray:
    return np.linspace(0, m - 1, min(m, _SAMPLE)).astype(np.int32)


def normalised(inputs: Inputs, ridge: Any) -> tuple[Operator, Any]:
    """A times a power of two, and that power. An A of moderate size is left alone, uncopied."""
    A: Any = inputs.A
    if (host := inputs.host) is not None:
        entries: Any = host.rows(_spread(A.shape[0]))
    else:
        entries = A.stored if isinstance(A, Matrix) else A.read(jnp.asarray(_spread(A.shape[0])))
    if host is not None and host.error is not None:
        raise host.error
    size = checks.magnitude("A", entries)
    if size is not None and isinstance(ridge, float):
        size = max(size, ridge**0.5)
    limit = 2.0 ** (np.finfo(A.dtype).maxexp // 8)
    if size is not None and (size == 0 or 1 / limit < size < limit):
        return A, 1.0
    scale = unit_scale(
        jnp.asarray(abs(entries).max() if size is None else size, inputs.B.real.dtype)
    )

    def scaled(leaf: jax.Array) -> jax.Array:
        return leaf * scale.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

    if isinstance(A, Matrix):
        return jax.tree.map(scaled, A), scale
    return A.replace(scale=scaled(A.scale)), scale


def check_positive(inputs: Inputs, A: Operator) -> None:
    """Checks a small or sparse A whole, and any other on a sample of its rows and columns."""
    m, n = A.shape
    if m != n:
        raise ValueError(
            f"assume_a='pos' needs a positive definite A, but A is not square: {m} x {n}"
        )
    if is_traced(A):
        return
    if not (isinstance(A, Matrix) and (A.sparse or n <= 1024)):
        lines = _spread(n)
        if inputs.host is not None:
            A = _matrices.as_matrix(inputs.host.entries(lines, lines), A.dtype)
        else:
            A = _matrices.Dense(A.entries(A.take(jnp.asarray(lines)), jnp.asarray(lines)))
    _matrices.check_positive(A, "assume_a='pos'")


def explain_failure(inputs: Inputs) -> None:
    """Raises what is wrong with a matrix that was not checked whole, if anything is."""
    if (host := inputs.host) is None:
        return
    for suspect in host.by_bands(lambda _, band: band.ravel()[np.isfinite(band).argmin(), None]):
        if host.error is not None:
            raise host.error
        checks.magnitude("A", suspect)
