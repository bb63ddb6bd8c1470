"""Matrices that are given by their products with a vector, and the probes that they must pass."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._matrices.host import HostMatrix, Products
from jaxals._matrices.host.base import Product
from jaxals._matrices.host.numerics import double
from jaxals._matrices.unstored import Applied, Function, hoisted
from jaxals._tools import checks
from jaxals._tools.entry import numpy_rules
from jaxals._tools.pytree import PyTree, as_pytree, static

_SLACK = float(np.finfo(np.float32).eps) ** 0.5  # what a probe puts down to rounding
_NOT_LINEAR = "its function must be linear: f(0) != 0, or f(x + cy) != f(x) + c f(y)"
_NOT_HERMITIAN = "it is not symmetric (Hermitian), as assume_a='pos' says"
_NOT_ADJOINT = "its rmatvec or its derivative rule is not the adjoint of its product"


class LinearFunction(PyTree):
    """What `operator` returns."""

    function: Function
    shape: tuple[int, int] = static()
    dtype: np.dtype | None = static()

    def __matmul__(self, X: jax.Array) -> jax.Array:
        return _applied(self, X.dtype) @ X

    def adjoint_times(self, Y: jax.Array) -> jax.Array:
        """A'Y."""
        return _applied(self, Y.dtype).adjoint_times(Y)


def operator(
    function: Function, shape: tuple[int, int], dtype: DTypeLike | None = None
) -> LinearFunction:
    """Lets a linear JAX function stand for the matrix A in `solve`, `lstsq` and `sketches`.

    JAX transposes the function, so no adjoint is needed. It may close over traced values, and the
    solution can be differentiated in them.

    Args:
        function: Takes a vector x of length n to Ax, of length m.
        shape: (m, n).
        dtype: The type of x, if the function needs one. By default it follows b.
    """
    if not callable(function):
        raise TypeError(f"function must take x to Ax, got {type(function).__name__}")
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (m, n), got {shape!r}")
    m, n = (checks.integer("shape", size) for size in shape)
    return LinearFunction(as_pytree(function), (m, n), None if dtype is None else np.dtype(dtype))


def result_type(A: LinearFunction, dtype: np.dtype) -> np.dtype:
    """The type of Ax for an x of this type. Checks its shape too."""
    m, n = A.shape
    found = jax.eval_shape(lambda x: A.function(x), jax.ShapeDtypeStruct((n,), A.dtype or dtype))
    if getattr(found, "shape", None) != (m,):
        raise ValueError(
            f"an operator of shape {A.shape} must return a vector of shape ({m},), "
            f"got {getattr(found, 'shape', type(found).__name__)}"
        )
    return found.dtype


def in_jax(A: LinearFunction, dtype: np.dtype) -> Applied:
    """The operator, probed. A probe of traced values cannot raise, so it makes the products NaN."""
    M = _applied(A, dtype)

    def probe() -> tuple[Any, Any]:
        mismatch = 0.0
        # A function that JAX cannot transpose fails later, and only if its adjoint is needed.
        with contextlib.suppress(ValueError, NotImplementedError):
            mismatch = _mismatch(M.__matmul__, M.adjoint_times, A.shape, dtype)
        return lax.stop_gradient((_nonlinearity(M.__matmul__, A.shape[1], dtype), mismatch))

    at_once = contextlib.nullcontext if is_traced(M) else jax.ensure_compile_time_eval
    with at_once(), numpy_rules():
        faults = jax.jit(probe)()
        if is_traced(faults):
            gate = jnp.where(jnp.maximum(*faults) > _SLACK, jnp.nan, 1).astype(dtype)
            return M.replace(times=Partial(lambda f, gate, x: gate * f(x), M.times, gate))
    _refuse(faults[0], _NOT_LINEAR)
    _refuse(faults[1], _NOT_ADJOINT)
    return M


def _applied(A: LinearFunction, dtype: np.dtype) -> Applied:
    def times(x: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(x) and A.dtype is not None and A.dtype.kind != "c":
            return lax.complex(times(x.real), times(x.imag))
        return A.function(x.astype(A.dtype or dtype)).astype(x.dtype)

    def back(times: Function, y: jax.Array) -> jax.Array:
        # Inside `shard_map`, the derivative by an x that does not vary is summed over the devices.
        x, y = varying((jnp.zeros(A.shape[1], dtype), y), times)
        return jax.vjp(times, x)[1](y.conj())[0].conj()

    forward = hoisted(times, jnp.zeros(A.shape[1], dtype))
    return Applied(A.shape, dtype, forward, Partial(back, forward))


def on_host(A: LinearFunction, dtype: np.dtype) -> Products:
    """The operator as the host calls it, probed for linearity."""

    def apply(product: Product, V: np.ndarray) -> np.ndarray:
        # The host's vectors are in double precision, and could overflow or vanish in `dtype`.
        unit = 2 ** np.round(np.log2(np.maximum(abs(V).max(axis=0), 1e-300)))
        return np.asarray(product((V / unit).astype(dtype))) * unit

    M = _applied(A, dtype)
    products = jax.jit(lambda X: M @ X), jax.jit(lambda Y: M.adjoint_times(Y))
    times, back = (functools.partial(apply, product) for product in products)
    return _linear(Products(times, back, A.shape, double(dtype)))


def foreign(A: Any, own: np.dtype, dtype: np.dtype) -> Products:
    """An object with `shape` and `matvec` and entries of type `own`, probed for linearity."""
    m, n = map(int, A.shape)

    def product(apply: Product, V: np.ndarray, length: int) -> np.ndarray:
        if V.dtype.kind == "c" and own.kind != "c":
            return product(apply, V.real, length) + 1j * product(apply, V.imag, length)
        found = np.stack([np.array(apply(v)).ravel() for v in np.array(V.T, order="C")], axis=1)
        if len(found) != length:
            raise ValueError(f"A has shape {(m, n)}, but a product has {len(found)} entries")
        return found

    def adjoint_times(Y: np.ndarray) -> np.ndarray:
        if hasattr(A, "rmatvec"):
            with contextlib.suppress(NotImplementedError):
                return product(A.rmatvec, Y, n)
        raise TypeError(
            "A is an operator without rmatvec. Give it one, or pass assume_a='pos' if it is "
            "positive definite"
        )

    times = functools.partial(product, A.matvec, length=m)
    return _linear(Products(times, adjoint_times, (m, n), double(dtype)))


def check_adjoint(A: HostMatrix, *, hermitian: bool = False) -> None:
    """Refuses an operator for which y'(Ax) and (A'y)'x differ. If `hermitian`, A' is A."""
    back, words = (A.times, _NOT_HERMITIAN) if hermitian else (A.adjoint_times, _NOT_ADJOINT)
    _refuse(_mismatch(A.times, back, A.shape, A.dtype), words)


def _linear(A: Products) -> Products:
    """Refuses an operator that is not linear. The same probe shows its precision."""
    _refuse(fault := _nonlinearity(A.times, A.shape[1], A.dtype), _NOT_LINEAR)
    A.eps = float(np.finfo(np.float32 if fault > 1e-10 else float).eps)
    return A


def _refuse(fault: np.floating | jax.Array, words: str) -> None:
    if float(fault) > _SLACK:
        raise ValueError(f"A is an operator, but {words}")


@np.errstate(all="ignore")
def _nonlinearity(times: Product, n: int, dtype: np.dtype) -> Any:
    """How far f(x + cy) is from f(x) + c f(y), as a share of its size; plus 1 if f(0) != 0."""
    (x, y), c = np.random.default_rng(0).normal(size=(2, n)), -3 + 1j if dtype.kind == "c" else -3
    products = times(np.stack([x, y, x + c * y, 0 * x], axis=1).astype(dtype))
    (fx, fy, mixed, zero), size = products.T, abs(products).max()
    off, own = abs(fx + c * fy - mixed), abs(products).max(axis=1)
    typical = _median(off / (own + (own == 0)))  # which a few huge entries cannot hide
    return off.max() / (size + (size == 0)) + typical * (typical > _SLACK) + (abs(zero) > 0).any()


@np.errstate(all="ignore")
def _mismatch(times: Product, back: Product, shape: tuple[int, int], dtype: np.dtype) -> Any:
    """How far y'(Ax) is from (A'y)'x, as a share of the norms of their terms."""
    generator = np.random.default_rng(0)
    Y, X = (generator.normal(size=(length, 2)).astype(dtype) for length in shape)
    Y, X = _evened(Y, times(X)), _evened(X, back(Y))
    AX, AY = times(X), back(Y)
    terms = Y * AX, X * AY
    top = sum(abs(V).max() for V in terms)
    size = sum((abs(V / (top + (top == 0))) ** 2).sum() ** 0.5 for V in terms) * top
    return abs(Y.T @ AX - AY.conj().T @ X).max() / (size + (size == 0))


def _evened(probes: Any, products: Any) -> Any:
    """The probes, made small on the rows or columns of A that are large and would hide the rest."""
    sizes = abs(products).max(axis=1, keepdims=True)
    middle = _median(sizes)
    return probes / (1 + (middle > 0) * sizes / (middle + (middle == 0)))


def _median(values: Any) -> Any:
    return (jnp if isinstance(values, jax.Array) else np).median(values)
