"""Tells which kind of function an A is, for the solvers and the families alike."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxals._backend.batching import with_vmap
from jaxals._backend.callback import call_on_host
from jaxals._matrices import operators
from jaxals._matrices.host import Bands, HostMatrix
from jaxals._matrices.host.base import Product
from jaxals._matrices.host.numerics import double
from jaxals._matrices.operators import LinearFunction, in_jax, on_host
from jaxals._matrices.unstored import Applied, Function, Generated, Unstored, hoisted
from jaxals._tools import checks

_ROWS = "a function for A must return rows, one row for each row number that it is given"
_HOW = "If A is a function of a vector, pass jaxals.operator(A, shape), or a SciPy LinearOperator"


class Forms(NamedTuple):
    """The two ways to read a function as a matrix. Unless `traceable`, JAX has to call the host."""

    on_host: Callable[[], HostMatrix]
    in_jax: Callable[[], Unstored]
    dtype: np.dtype
    traceable: bool


def is_function(A: Any) -> bool:
    """Tells whether A is an operator or a function that returns rows, and not a stored matrix."""
    return callable(A) or isinstance(A, LinearFunction) or hasattr(A, "matvec")


def classified(A: Any, m: int, common: Callable[[Any], np.dtype]) -> Forms:
    """Checks a function with m rows. `common` takes the type of its entries to the system's."""
    if isinstance(A, LinearFunction):
        dtype = common(operators.result_type(A, common(A.dtype or bool)))
        return Forms(partial(on_host, A, dtype), partial(in_jax, A, dtype), dtype, True)
    if not hasattr(A, "matvec"):
        return _row_function(A, m, common)
    own = getattr(A, "dtype", None)
    own = np.asarray(A.matvec(np.zeros(A.shape[1]))).dtype if own is None else np.dtype(own)
    host = operators.foreign(A, own, dtype := common(own))

    def applied() -> Applied:
        operators.check_adjoint(host)
        times = _calling_host(lambda X: host.times(X.T).T, host.shape[0], dtype)
        back = _calling_host(lambda Y: host.adjoint_times(Y.T).T, host.shape[1], dtype)
        return Applied(host.shape, dtype, times, back)

    return Forms(lambda: host, applied, dtype, False)


def _row_function(function: Product, m: int, common: Callable[[Any], np.dtype]) -> Forms:
    indices = np.arange(min(m, 2))
    try:
        traced = jax.eval_shape(lambda i: jnp.asarray(function(i)), indices)
    except Exception:  # NumPy fails on a tracer in many ways; other faults show below
        traced = None
    try:
        found = function(indices)
    except Exception as error:
        if traced is None and isinstance(error, TypeError | ValueError):
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{_ROWS}, but it failed on {indices} ({error}). {_HOW}") from error
        if traced is None:
            raise
        found = function(jnp.asarray(indices))
    rows = checks.numbers("A", found) if traced is None else traced
    if rows.ndim != 2 or rows.shape[0] != len(indices) or rows.shape[1] == 0:
        raise ValueError(f"{_ROWS}, but for {indices} it gave shape {rows.shape}. {_HOW}")
    shape, dtype = (m, rows.shape[1]), common(rows.dtype)

    def in_bands() -> HostMatrix:
        uses_jax = traced is not None and isinstance(found, jax.Array)
        read = _compiled(function) if uses_jax else function
        return Bands(read, shape, double(dtype)).copied_if_small()

    def generated() -> Generated:
        if traced is None:
            return Generated(shape, dtype, _calling_host(function, shape[1], dtype))
        if not jax.tree_util.all_leaves([function]):
            return Generated(shape, dtype, Partial(_one_row, function))
        return Generated(shape, dtype, hoisted(lambda i: _one_row(function, i), jnp.zeros((), int)))

    return Forms(in_bands, generated, dtype, traced is not None)


def _one_row(function: Function, i: jax.Array) -> jax.Array:
    return jnp.asarray(function(i[None]))[0]


def _compiled(function: Function) -> Product:
    """Pads the row numbers by at most a quarter, so that few lengths occur: each one compiles."""
    # A new function, or JAX would reuse a trace made before this one's variables changed.
    read = jax.jit(lambda i: function(i))

    def padded(indices: np.ndarray) -> np.ndarray:
        unit = 1 << max(0, len(indices).bit_length() - 3)
        return np.asarray(read(np.pad(indices, (0, -len(indices) % unit), "edge")))[: len(indices)]

    return padded


def _calling_host(function: Product, length: int, dtype: np.dtype) -> Function:
    """A NumPy function of a batch as a JAX function of one item. A whole `vmap` is one call."""

    def called(items: jax.Array) -> jax.Array:
        result = jax.ShapeDtypeStruct((len(items), length), dtype)
        return call_on_host(lambda items: np.asarray(function(np.array(items))), result, items)

    def flattened(size: int, _: Any, items: jax.Array) -> jax.Array:
        return of_batch(items.reshape(-1, *items.shape[2:])).reshape(size, -1, length)

    of_batch = with_vmap(called, flattened)
    return Partial(lambda item: of_batch(item[None])[0])
