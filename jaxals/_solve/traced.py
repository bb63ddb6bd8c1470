"""The automatic solvers under a JAX transformation: in JAX, or on the host where that gains."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.batching import with_vmap
from jaxals._backend.callback import call_on_host
from jaxals._backend.in_place import at
from jaxals._matrices import Dense, Matrix
from jaxals._matrices.functions import LinearFunction
from jaxals._matrices.host import HostMatrix, NotFiniteError
from jaxals._matrices.views import stacked
from jaxals._solve import automatic, choice, device
from jaxals._solve.automatic import Options
from jaxals._solve.device import View
from jaxals._solve.factored import tall_form
from jaxals._solve.inputs import OnHost, Operand, on_host
from jaxals._solve.request import Request
from jaxals._solve.result import Answer, Status
from jaxals._tools.entry import numpy_rules
from jaxals._tools.pytree import is_key

_SMALL = 2**19  # up to this m n^2, an SVD in JAX takes less time than a call to the host
_GATHERED_ENTRIES = 2**20  # a sharded A of up to this size is brought together


def solve(
    A: Operand, B: jax.Array, X0: jax.Array | None, request: Request, view: View | None = None
) -> tuple[Answer, tuple[str, ...]]:
    """Solves with A, or with a view of it. Also names the solvers that `Answer.used` flags."""
    n, k = A.shape[1] if view is None else view.shape(A.shape)[1], B.shape[1]
    X0 = jnp.zeros((n, k), B.dtype) if X0 is None else X0
    if isinstance(A, LinearFunction) or (isinstance(A, Dense) and _stays_sharded(A.array)):
        return device.solve(A, B, X0, request, view)
    if _is_dense(A) and max(A.shape) * min(A.shape) ** 2 <= _SMALL:
        return device.solve(_in_jax(A), B, X0, request, view, direct=True)
    return _on_host(view, A, B, X0, with_plain_key(request)), choice.NAMES


def _is_dense(A: Operand) -> bool:
    return A.stored and A.matrix.dense if isinstance(A, OnHost) else isinstance(A, Dense)


def _in_jax(A: Operand) -> Matrix | LinearFunction:
    return A.in_jax() if isinstance(A, OnHost) else A


def _on_host(view: View | None, *arguments: Any) -> Answer:
    """Calls the host. Lanes of a `vmap` that differ only in b and x0 share one factorisation."""

    def alone(A: OnHost | Matrix, B: jax.Array, X0: jax.Array, request: Request) -> Answer:
        host, in_jax = (functools.partial(way, view) for way in (called, _exported))
        return call_on_host(
            host, _shapes(X0), A, B, X0, request, exported=in_jax, cpu_only=_is_dense(A)
        )

    @numpy_rules()
    def batched(size: int, in_axes: Any, *arguments: Any) -> Answer:
        def lane(i: jax.Array) -> Answer:
            return solved(
                *jax.tree.map(lambda a, k: a if k is None else at(a, i), arguments, in_axes)
            )

        A, B, X0, request = arguments
        if jax.tree.leaves((in_axes[0], in_axes[3])):
            answer = lax.map(lane, jnp.arange(size))
        else:
            lanes = (jnp.broadcast_to(V, (size, *V.shape[-2:])) for V in (B, X0))
            B, X0 = (V.transpose(1, 0, 2).reshape(V.shape[1], -1) for V in lanes)
            X, *others = solved(A, B, X0, request)
            X = X.reshape(len(X), size, -1).transpose(1, 0, 2)
            answer = Answer(X, *(field.reshape(size, -1, *field.shape[1:]) for field in others))
        return answer

    solved = with_vmap(alone, batched)
    return solved(*arguments)


def _shapes(X0: jax.Array) -> Answer:
    def each(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((X0.shape[1], *shape), jax.dtypes.canonicalize_dtype(dtype))

    real, flag = each(jnp.finfo(X0.dtype).dtype), each(bool)
    X, used = jax.ShapeDtypeStruct(X0.shape, X0.dtype), each(bool, len(choice.NAMES))
    return Answer(X, each(int), real, real, each(np.int32), real, real, flag, flag, flag, used)


def called(
    view: View | None, A: OnHost | Matrix, B: np.ndarray, X0: np.ndarray, request: Request
) -> Answer:
    """Solves on the host, with values that can be seen."""
    matrix = A.matrix if isinstance(A, OnHost) else on_host(A)
    options = options_of(request, B.dtype)
    if view is not None:
        matrix = tall_form(matrix)
        if view.stacked:
            matrix, options = stacked(matrix, options.ridge**0.5), options._replace(ridge=0.0)
        matrix = matrix.adjoint() if view.adjoint else matrix
    return _without_raising(matrix, B, X0, options)


@numpy_rules()
def _exported(
    view: View | None, A: OnHost | Matrix, B: jax.Array, X0: jax.Array, request: Request
) -> Answer:
    """What stands in for `called` in a program that has no host."""
    if request.key is not None:
        request = request.replace(key=jax.random.key(request.key[-1]))
    answer, (name,) = device.solve(_in_jax(A), B, X0, request, view, direct=_is_dense(A))
    return answer._replace(used=answer.used & (np.array(choice.NAMES) == name))


def with_plain_key(request: Request) -> Request:
    """The request with the words of its key, which NumPy can read."""
    if request.key is None or not is_key(request.key):
        return request
    return request.replace(key=jax.random.key_data(request.key))


def options_of(request: Request, dtype: np.dtype) -> Options:
    """The numbers of a request whose values can be seen."""
    return Options(
        ridge=0.0 if request.ridge is None else float(request.ridge),
        rtol=None if request.rtol is None else float(request.rtol),
        atol=float(request.atol),
        max_steps=None if request.max_steps is None else int(request.max_steps),
        positive=request.positive,
        least_squares=request.least_squares,
        seed=np.zeros(2, np.uint32) if request.key is None else np.asarray(request.key),
        dtype=dtype,
    )


def _stays_sharded(array: jax.Array) -> bool:
    mesh = jax.typeof(array).sharding.mesh
    divided = any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items())
    return divided and array.size > _GATHERED_ENTRIES


def _without_raising(A: HostMatrix, B: np.ndarray, X0: np.ndarray, options: Options) -> Answer:
    """Traced values are not checked ahead, so NaN in them is a status."""
    good = np.isfinite(B).all(axis=0) & np.isfinite(X0).all(axis=0) & (0 <= options.ridge < np.inf)
    X0, failed = np.where(good, X0, 0), Status.NOT_FINITE.value
    nothing = Answer(X0, 0, np.nan, np.nan, failed, np.nan, np.nan, True, False, False, False)
    if not good.any():
        return nothing
    if not (B.any() or X0.any()) and good.all():
        # A derivative often solves with a right-hand side of zero, which needs no factorisation.
        return nothing._replace(residual=0, value=0, code=0, condition=1, error=0)
    try:
        answer = automatic.solve(A, np.where(good, B, 0), X0, options)
    except NotFiniteError:
        return nothing
    pairs = zip(answer[:-1], nothing[:-1], strict=True)
    return Answer._make([*(np.where(good, a, b) for a, b in pairs), answer.used])
