"""The automatic solvers under a JAX transformation: in JAX, or on the host where that gains."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.batching import with_vmap
from jaxals._backend.callback import call_on_host
from jaxals._backend.in_place import at
from jaxals._matrices import Dense
from jaxals._matrices.host.base import NotFiniteError
from jaxals._matrices.unstored import Unstored
from jaxals._solve import automatic, device
from jaxals._solve.arrays import Array
from jaxals._solve.inputs import Operand, in_jax, is_hidden, on_host
from jaxals._solve.request import Request
from jaxals._solve.result import Answer, unsolved
from jaxals._tools.entry import numpy_rules

_SMALL = 2**19  # up to this m n^2, an SVD in JAX takes less time than a call to the host
_GATHERED_ENTRIES = 2**20  # a sharded A of up to this size is brought together


def solve(A: Operand, B: Array, X0: Array, request: Request) -> Answer:
    """Solves for each column of B. Traced values were not checked, so NaN in them is a status."""
    X0 = np.zeros((A.shape[1], B.shape[1]), B.dtype) if X0 is None else X0
    if isinstance(A, Unstored) or (isinstance(A, Dense) and _stays_sharded(A.array)):
        return device.solve(A, B, X0, request)
    if not is_hidden((A, B, X0, request)):
        return jax.device_put(_in_numpy(A, np.asarray(B), np.asarray(X0), request))
    if is_small(A):
        return device.solve_directly(in_jax(A), B, X0, request)
    return _call(A, B, X0, request)


def is_small(A: Operand) -> bool:
    """Whether A is dense, and so small that it is factored in JAX."""
    return A.dense and max(A.shape) * min(A.shape) ** 2 <= _SMALL


def _stays_sharded(array: jax.Array) -> bool:
    mesh = jax.typeof(array).sharding.mesh
    divided = any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items())
    return divided and array.size > _GATHERED_ENTRIES


def _call_once(A: Operand, B: jax.Array, X0: jax.Array, request: Request) -> Answer:
    def without_host(A: Operand, *rest: Any) -> Answer:
        return (device.solve_directly if A.dense else device.solve)(in_jax(A), *rest)

    types = jax.eval_shape(lambda: unsolved(X0.shape, X0.dtype))
    return call_on_host(
        _in_numpy, types, A, B, X0, request, exported=without_host, cpu_only=A.dense
    )


@numpy_rules()
def _call_for_batch(size: int, in_axes: Any, *arguments: Any) -> Answer:
    """Lanes of a `vmap` that differ only in b and x0 share one factorisation."""

    def lane(i: jax.Array) -> Answer:
        return _call(*jax.tree.map(lambda a, k: a if k is None else at(a, i), arguments, in_axes))

    if jax.tree.leaves((in_axes[0], in_axes[3])):
        return lax.map(lane, jnp.arange(size))
    A, B, X0, request = arguments
    lanes = (jnp.broadcast_to(V, (size, *V.shape[-2:])) for V in (B, X0))
    B, X0 = (V.transpose(1, 0, 2).reshape(V.shape[1], -1) for V in lanes)
    answer = _call(A, B, X0, request)
    return Answer._make(jnp.moveaxis(f.reshape(*f.shape[:-1], size, -1), -2, 0) for f in answer)


_call = with_vmap(_call_once, _call_for_batch)


def _in_numpy(A: Operand, B: np.ndarray, X0: np.ndarray, request: Request) -> Answer:
    good = np.isfinite(B).all(axis=0) & np.isfinite(X0).all(axis=0)
    failed = unsolved(X0.shape, B.dtype)
    if good.any() and 0 <= (request.ridge or 0) < np.inf:
        with contextlib.suppress(NotFiniteError):
            answer = automatic.solve(
                on_host(A), np.where(good, B, 0), np.where(good, X0, 0), request
            )
            return answer.where(good, failed)
    return failed
