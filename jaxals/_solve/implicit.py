"""The derivatives of a solution, from the equations that it satisfies.

One Newton step from any point solves a linear system exactly. So the solution, as a function of
the data, is the computed x plus a Newton step, and that step is a linear solve which JAX can
differentiate to any order. No iterate is stored.

For least squares the system is p + Tq = u, T'p - ridge q = v, where T is the tall one of A and A'.
Unlike the normal equations, it does not square the condition number.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._matrices import Matrix
from jaxals._matrices.functions import LinearFunction
from jaxals._solve import traced
from jaxals._solve.device import Map, View
from jaxals._solve.request import Request
from jaxals._solve.result import USEFUL, Answer

Pair = tuple[jax.Array, jax.Array]

_UNCONVERGED = "the solve did not converge, or left few digits of x"
_INNER = (
    "a linear solve inside it did not converge; A may be too ill-conditioned for this precision"
)
_TINY_RIDGE = "the ridge is too small for this precision, if A is rank deficient"


def _change(value: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def attach(
    answer: Answer,
    A: Matrix | LinearFunction,
    B: jax.Array,
    X0: jax.Array | None,
    request: Request,
    A_moves: bool,
) -> jax.Array:
    """The answer's X, with the derivatives of the solution nearest X0 or of the ridge solution.

    The two terms that only a rank-deficient A has are those of Golub and Pereyra (1973).
    """
    # `custom_linear_solve` fails inside `shard_map` unless all that it closes over varies alike.
    A, B = varying((A, B), answer)
    X, (m, n), inverse = answer.X, A.shape, _Inverse(A, request, answer.full_rank)
    _warn_where(_inaccurate(answer), _UNCONVERGED)
    if request.positive:
        # Only the part of x0 in the null space of A moves x. The Newton step cancels the rest.
        X0 = 0 * X if X0 is None else X0
        if A_moves:
            X0 = X0 + A @ inverse.positive(lax.stop_gradient(X - X0) * ~answer.full_rank)
        X = X + _change(X0) * ~answer.full_rank
        return X + _hermitian_solve(A.__matmul__, _change(B - A @ X), inverse.positive)

    ridge = varying(jnp.asarray(0 if request.ridge is None else request.ridge, B.dtype), B)
    bare = lax.stop_gradient(ridge) == 0
    # Rounding in the null space of A is magnified by |A|^2 / ridge.
    lost = lax.stop_gradient(ridge.real) * USEFUL < jnp.finfo(B.dtype).eps * _squared_norm(
        inverse.A, B.dtype
    )
    _warn_where(~bare & ~answer.full_rank & lost, _TINY_RIDGE)
    up, down = (A.__matmul__, A.adjoint_times) if m >= n else (A.adjoint_times, A.__matmul__)

    def halves(Z: jax.Array) -> Pair:
        return Z[: max(m, n)], Z[max(m, n) :]

    def system(Z: jax.Array) -> jax.Array:
        p, q = halves(Z)
        return jnp.concatenate([p + up(q), down(p) - ridge * q])

    def solved(Z: jax.Array) -> Pair:
        return halves(_hermitian_solve(system, Z, lambda Z: jnp.concatenate(inverse(*halves(Z)))))

    def newton(u: jax.Array, v: jax.Array, p: jax.Array, q: jax.Array) -> Pair:
        return solved(_change(jnp.concatenate([u, v]) - system(jnp.concatenate([p, q]))))

    X0 = 0 * X if X0 is None else jnp.where(bare, X0, 0)
    R = lax.stop_gradient(B - A @ X)
    if m >= n:
        if A_moves:
            wanted = jnp.where(bare & ~answer.full_rank, X - X0, 0)
            X0 = X0 + A.adjoint_times(inverse.solve(lax.stop_gradient(wanted), View(False, True)))
        X = X + _change(X0)
        return X + newton(B, 0 * X, R, X)[1]
    if A_moves and request.least_squares:
        turn = _change(A.adjoint_times(jnp.where(bare, R, 0)))
        B = B + solved(jnp.concatenate([turn, 0 * R]))[1]
    needs_Y = A_moves or request.ridge is not None
    Y = inverse(*lax.stop_gradient((X0, B)))[1] if needs_Y else 0 * R
    return X + newton(X0, B, X, Y)[0]


def _squared_norm(A: Matrix | LinearFunction, dtype: np.dtype) -> jax.Array:
    """About the mean squared singular value of A."""
    probe = np.random.default_rng(0).normal(size=(A.shape[1], 1)).astype(dtype)
    return jnp.sum(abs(A @ jnp.asarray(probe)) ** 2) / min(A.shape)


def _hermitian_solve(times: Map, rest: jax.Array, solve: Map) -> jax.Array:
    return lax.custom_linear_solve(
        times, rest, lambda _, v: solve(v), lambda _, v: solve(v.conj()).conj()
    )


class _Inverse:
    """The linear solves of a derivative, by the automatic solvers, to full accuracy."""

    def __init__(self, A: Matrix | LinearFunction, request: Request, full_rank: jax.Array) -> None:
        self.full_rank = full_rank
        self.A, request = lax.stop_gradient((A, request.replace(method=None, sketch=None)))
        self.request = request.replace(
            rtol=None, atol=0.0, max_steps=None, positive=False, least_squares=True
        )

    def __call__(self, u: jax.Array, v: jax.Array) -> Pair:
        """p and q, from u and v. Where T is rank deficient, the shortest that fit best."""
        fitted, shortest = self.solve(u, View(False, False)), self.solve(v, View(False, True))
        if self.request.ridge is None:
            twice = self.solve(shortest, View(False, False))
        else:
            twice = self.solve(self.solve(v, View(True, True)), View(True, False))
        tall = self.A.shape[0] >= self.A.shape[1]
        explained = self.A @ fitted if tall else self.A.adjoint_times(fitted)
        return u - explained + shortest, fitted - twice

    def positive(self, V: jax.Array) -> jax.Array:
        """The pseudo-inverse of a semidefinite A, times V."""
        return self.solve(V, None, positive=True)

    def solve(self, V: jax.Array, view: View | None, **changes: bool) -> jax.Array:
        """The least-squares solution for a view of A, with the ridge unless the view holds it."""
        answer, _ = traced.solve(self.A, V, None, self.request.replace(**changes), view)
        _warn_where(_inaccurate(answer) | (answer.deficient & self.full_rank), _INNER)
        return answer.X


def _inaccurate(answer: Answer) -> jax.Array:
    return (answer.code != 0) | (answer.error > 10 * USEFUL)


def _warn_where(doubtful: jax.Array, cause: str) -> None:
    def warn(doubtful: Any) -> None:
        if np.any(doubtful):
            text = f"the derivative of jaxals.solve or lstsq is inaccurate: {cause}"
            warnings.warn(text, RuntimeWarning, stacklevel=1)

    if is_traced(doubtful):
        lax.cond(doubtful.any(), lambda: jax.debug.callback(warn, doubtful), lambda: None)
    else:
        warn(doubtful)
