"""Matrices that are given by functions: of row numbers, or of a vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._matrices.dense import Dense
from jaxals._matrices.host import Bands, HostMatrix, Products, double, norms
from jaxals._tools import checks
from jaxals._tools.pytree import PyTree, as_pytree, static

Function = Callable[[jax.Array], jax.Array]

# A traced solve turns a function into an array if it has at most so many entries. The limit is
# higher for rows, since reading them all costs no more than one product.
_OPERATOR_ENTRIES = 2**22
_ROW_ENTRIES = 2**27
_BAND_ENTRIES = 2**20
_SLACK = float(np.finfo(np.float32).eps) ** 0.5  # what a probe of an operator puts down to rounding
_HOW = "If A is a function of a vector, pass jaxals.operator(A, shape), or a SciPy LinearOperator"


class LinearFunction(PyTree):
    """What `operator` returns."""

    function: Function
    shape: tuple[int, int] = static()
    dtype: np.dtype | None = static()

    def __matmul__(self, X: jax.Array) -> jax.Array:
        return jax.vmap(self._times, 1, 1)(X)

    def adjoint_times(self, Y: jax.Array) -> jax.Array:
        """A'Y."""
        # Inside `shard_map`, the derivative by an x that does not vary is summed over the devices.
        x = varying(jnp.zeros(self.shape[1], Y.dtype), Y)
        if jax.sharding.get_abstract_mesh().manual_axes:
            x, Y = varying((x, Y), self._times(x))
        _, transposed = jax.vjp(self._times, x)
        return jax.vmap(lambda y: transposed(y.conj())[0].conj(), 1, 1)(Y)

    def _times(self, x: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(x) and self.dtype is not None and self.dtype.kind != "c":
            return lax.complex(self._times(x.real), self._times(x.imag))
        return self.function(x if self.dtype is None else x.astype(self.dtype)).astype(x.dtype)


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
    given = jax.ShapeDtypeStruct((n,), dtype if A.dtype is None else A.dtype)
    found = jax.eval_shape(lambda x: A.function(x), given)
    if getattr(found, "shape", None) != (m,):
        raise ValueError(
            f"an operator of shape {A.shape} must return a vector of shape ({m},), "
            f"got {getattr(found, 'shape', type(found).__name__)}"
        )
    return found.dtype


def hoisted(A: LinearFunction, dtype: np.dtype) -> LinearFunction:
    """The same operator, with the traced values that it closes over as its leaves."""
    x = jnp.zeros(A.shape[1], dtype)
    function, values = jax.closure_convert(lambda x: A._times(x), x)
    bound = jax.tree_util.Partial(lambda values, x: function(x, *values), values)
    return LinearFunction(bound, A.shape, dtype)


def checked(A: LinearFunction, dtype: np.dtype) -> LinearFunction:
    """`hoisted`, and probed for linearity.

    Where the probe depends on traced values it cannot raise, so a failure makes the products NaN.
    """
    bound = hoisted(A, dtype)
    with jax.ensure_compile_time_eval():
        X, factor = _probes(A.shape[1], dtype)
        products = jax.jit(lambda X: bound @ X)(X)
    if not is_traced(products):
        _check_linear(np.asarray(products), factor)
        return bound
    gate = jnp.where(_defect(lax.stop_gradient(products), factor) > _SLACK, jnp.nan, 1)
    gated = jax.tree_util.Partial(_gated, bound, gate.astype(dtype))
    return LinearFunction(gated, A.shape, dtype)


def _gated(A: LinearFunction, gate: jax.Array, x: jax.Array) -> jax.Array:
    return gate * A.function(x)


def _probes(n: int, dtype: np.dtype) -> tuple[np.ndarray, complex]:
    """The columns x, y, x + cy and 0, and c."""
    x, y = np.random.default_rng(0).normal(size=(2, n))
    factor = -3 + 1j if dtype.kind == "c" else -3
    return np.stack([x, y, x + factor * y, 0 * x], axis=1).astype(dtype), factor


def _defect(products: Any, factor: complex) -> Any:
    """How far the products with `_probes` are from linear, as a share of their size."""
    fx, fy, mixed, zero = products.T
    size = abs(products).max()
    return abs(fx + factor * fy - mixed).max() / (size + (size == 0)) + (
        abs(zero) > 0
    ).any().astype(size.dtype)


def _check_linear(products: np.ndarray, factor: complex) -> float:
    """Returns the precision that the products show."""
    if (defect := _defect(products, factor) if np.isfinite(products).all() else 0) > _SLACK:
        raise ValueError(
            "the function of an operator must be linear, but f(0) != 0 or "
            f"f(x + cy) != f(x) + c f(y) for c = {factor}"
        )
    return float(np.finfo(np.float32 if defect > 1e-10 else float).eps)


def check_adjoint(
    A: HostMatrix, fault: str = "its rmatvec is not the adjoint of its matvec"
) -> None:
    """Refuses an operator for which y'(Ax) and (A'y)'x differ."""
    generator = np.random.default_rng(0)
    Y, X = (generator.normal(size=(length, 2)).astype(A.dtype) for length in A.shape)
    forward, back = A.times(X), A.adjoint_times(Y)
    gap = abs(Y.T @ forward - back.conj().T @ X).max()
    if gap > _SLACK * (norms(forward) + norms(back)).max():
        raise ValueError(f"A is an operator, but {fault}: y'(Ax) != (A'y)'x for random x and y")


def _probed(
    times: Callable[[np.ndarray], Any],
    adjoint_times: Callable[[np.ndarray], Any],
    shape: tuple[int, int],
    dtype: np.dtype,
) -> Products:
    host = Products(times, adjoint_times, shape, double(dtype))
    X, factor = _probes(shape[1], host.dtype)
    host.eps = _check_linear(host.times(X), factor)
    return host


def traced_operator(A: LinearFunction, dtype: np.dtype) -> Dense | LinearFunction:
    """An operator in the form that a traced solve takes."""
    (m, n), A = A.shape, checked(A, dtype)
    if m * n > _OPERATOR_ENTRIES:
        return A
    if m < n:
        return Dense(A.adjoint_times(jnp.eye(m, dtype=dtype)).conj().T)
    return Dense(A @ jnp.eye(n, dtype=dtype))


def host_operator(A: LinearFunction, dtype: np.dtype) -> Products:
    """An operator whose products the host calls for. It is checked to be linear."""
    # New functions, or JAX would reuse a trace made before the operator's variables changed.
    times, adjoint_times = jax.jit(lambda X: A @ X), jax.jit(lambda Y: A.adjoint_times(Y))

    def in_range(product: Callable[[np.ndarray], jax.Array]) -> Callable[[np.ndarray], np.ndarray]:
        def scaled(V: np.ndarray) -> np.ndarray:
            # The host's vectors are in double precision, and could overflow or vanish in `dtype`.
            unit = 2 ** np.round(np.log2(np.maximum(abs(V).max(axis=0), 1e-300)))
            return np.asarray(product((V / unit).astype(dtype))) * unit

        return scaled

    return _probed(in_range(times), in_range(adjoint_times), A.shape, dtype)


def _foreign_operator(A: Any, dtype: np.dtype) -> Products:
    """An object with `shape` and `matvec`, as SciPy's and PyLops's are. It is checked to be linear."""
    m, n = map(int, A.shape)
    real = _own_type(A).kind != "c"

    def product(
        apply: Callable[[np.ndarray], np.ndarray], V: np.ndarray, length: int
    ) -> np.ndarray:
        if V.dtype.kind == "c" and real:
            return product(apply, V.real, length) + 1j * product(apply, V.imag, length)
        found = np.stack([np.array(apply(v)).ravel() for v in np.array(V.T, order="C")], axis=1)
        if len(found) != length:
            raise ValueError(
                f"an operator of shape {(m, n)} returned {len(found)} numbers, not {length}"
            )
        return found

    def adjoint_times(Y: np.ndarray) -> np.ndarray:
        try:
            return product(getattr(A, "rmatvec", _no_adjoint), Y, n)
        except NotImplementedError:
            raise TypeError(
                "A is an operator without rmatvec. Give it one, or pass assume_a='pos' if it "
                "is positive definite"
            ) from None

    return _probed(lambda X: product(A.matvec, X, m), adjoint_times, (m, n), dtype)


def _no_adjoint(y: np.ndarray) -> np.ndarray:
    raise NotImplementedError


def _own_type(A: Any) -> np.dtype:
    declared = getattr(A, "dtype", None)
    return (
        np.asarray(A.matvec(np.zeros(A.shape[1]))).dtype if declared is None else np.dtype(declared)
    )


def is_function(A: Any) -> bool:
    """Tells whether A is an operator or a function that returns rows, and not a stored matrix."""
    return callable(A) or isinstance(A, LinearFunction) or _has_matvec(A)


def _has_matvec(A: Any) -> bool:
    return hasattr(A, "matvec") and hasattr(A, "shape")


def classified(
    A: Any, m: int, common: Callable[[Any], np.dtype]
) -> tuple["LinearFunction | Products | RowFunction", np.dtype]:
    """What kind of function A is, and the system's type, which `common` finds from that of A."""
    if isinstance(A, LinearFunction):
        return A, common(result_type(A, common(A.dtype or bool)))
    if _has_matvec(A):
        dtype = common(_own_type(A))
        return _foreign_operator(A, dtype), dtype
    rows = RowFunction(A, m)
    return rows, common(rows.dtype)


class RowFunction:
    """A function from row numbers to rows, and what a first call shows of it.

    Attributes:
        traceable: Whether JAX can trace it.
        traced: Whether its rows depend on a traced value.
    """

    def __init__(self, function: Callable[[Any], Any], m: int) -> None:
        self.function, self.traced, self._in_jax = function, False, False
        indices = np.arange(min(m, 2))
        try:
            rows = jax.eval_shape(lambda i: jnp.asarray(function(i)), indices)
            self.traceable = True
        except Exception:  # NumPy fails on a tracer in many ways; other faults show below
            self.traceable = False
        try:
            found = function(indices)
        except Exception as error:
            if not self.traceable:
                if not isinstance(error, TypeError | ValueError):
                    raise
                raise (TypeError if isinstance(error, TypeError) else ValueError)(
                    f"a function for A must return rows, but it failed on the row numbers "
                    f"{indices} ({error}). {_HOW}"
                ) from error
            found = function(jnp.asarray(indices))
        self.traced = is_traced(found)
        self._in_jax = self.traceable and isinstance(found, jax.Array)
        rows = rows if self.traceable else checks.numbers("A", found)
        if rows.ndim != 2 or rows.shape[0] != len(indices) or rows.shape[1] == 0:
            raise ValueError(
                f"a function for A must return rows, one row for each number that it is given: "
                f"shape ({len(indices)}, n) for {indices}, got shape {rows.shape}. {_HOW}"
            )
        self.shape, self.dtype = (m, rows.shape[1]), rows.dtype

    def on_host(self, dtype: np.dtype) -> HostMatrix:
        """The matrix, as the host reads it."""
        # A new function, or JAX would reuse a trace made before this one's variables changed.
        function = self.function
        read = _in_few_shapes(jax.jit(lambda i: function(i))) if self._in_jax else function
        return Bands(read, self.shape, double(dtype)).copied_if_small()

    def in_jax(self, dtype: np.dtype) -> Dense | LinearFunction:
        """The matrix, in the form that a traced solve takes."""
        m, n = self.shape
        if m * n <= _ROW_ENTRIES:
            return Dense(jnp.asarray(self.function(jnp.arange(m)), dtype))

        def times(x: jax.Array) -> jax.Array:
            def of_band(rows: jax.Array) -> jax.Array:
                return jnp.asarray(self.function(rows.astype(int)), dtype) @ x

            return map_over_bands(of_band, m, max(1, _BAND_ENTRIES // n))

        return hoisted(LinearFunction(times, self.shape, dtype), dtype)


def map_over_bands(function: Function, m: int, height: int) -> jax.Array:
    """Calls a function of `height` row numbers until it has seen all m, and joins the results.

    Reverse mode computes each band again, so it never holds more than one.
    """
    padded = jnp.minimum(jnp.arange(-(-m // height) * height, dtype=jnp.int32), m - 1)
    found = lax.map(jax.checkpoint(function), padded.reshape(-1, height))
    return found.reshape(-1, *found.shape[2:])[:m]


def _in_few_shapes(read: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Pads the row numbers by at most a quarter, so that few lengths occur: each one compiles."""

    def padded(indices: np.ndarray) -> np.ndarray:
        unit = 1 << max(0, len(indices).bit_length() - 3)
        return np.asarray(read(np.pad(indices, (0, -len(indices) % unit), "edge")))[: len(indices)]

    return padded
