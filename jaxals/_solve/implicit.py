"""The derivatives of a solution, from the equations that it satisfies.

One Newton step from any point solves a linear system exactly. So the solution, as a function of
the data, is the computed x plus a Newton step, and that step is a linear solve which JAX can
differentiate to any order. No iterate is stored.

For least squares the system is p + Tq = u, T'p - ridge q = v, where T is the tall one of A and A'.
Unlike the normal equations, it does not square the condition number.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.batching import largest
from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._matrices import Matrix
from jaxals._solve import traced
from jaxals._solve.arrays import Product, term_sizes
from jaxals._solve.request import Request
from jaxals._solve.result import USEFUL, Answer

Pair = tuple[jax.Array, jax.Array]

_UNCONVERGED = "the solve did not converge, or left few digits of x"
_INNER = "a solve inside it did not converge; A may be too ill-conditioned for this precision"
_TINY_RIDGE = "the ridge is too small for this precision, if A is rank deficient"


def _change(value: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def attach(
    answer: Answer, A: Matrix, B: jax.Array, X0: jax.Array | None, request: Request, A_moves: bool
) -> jax.Array:
    """The answer's X, with the derivatives of the solution nearest X0 or of the ridge solution.

    The two terms that only a rank-deficient A has are those of Golub and Pereyra (1973).
    """
    # `custom_linear_solve` fails inside `shard_map` unless all that it closes over varies alike.
    A, B = varying((A, B), answer)
    X, (m, n), full_rank = answer.X, A.shape, answer.full_rank
    X0, (fixed, given) = 0 * X if X0 is None else X0, lax.stop_gradient((A, request.ridge))
    _warn_where(_inaccurate(answer), _UNCONVERGED)
    if request.positive:
        inverse, _ = _inverses(fixed, Request(positive=True, least_squares=True), full_rank)
        # Only the part of x0 in the null space of A moves x. The Newton step cancels the rest.
        if A_moves:
            X0 = X0 + A @ inverse(lax.stop_gradient(X - X0) * ~full_rank)
        X = X + _change(X0) * ~full_rank
        return X + _hermitian_solve(A.__matmul__, _change(B - A @ X), inverse)

    ridge = varying(jnp.asarray(0 if given is None else request.ridge, B.dtype), B)
    bare, T = lax.stop_gradient(ridge) == 0, fixed if m >= n else fixed.adjoint()
    up, down = (A.__matmul__, A.adjoint_times) if m >= n else (A.adjoint_times, A.__matmul__)
    # (T'T + ridge I)^+ is the product of the inverses of T stacked on sqrt(ridge) I.
    fit, shortest = left, right = _inverses(T, Request(ridge=given, least_squares=True), full_rank)
    if given is not None:
        stacked = T.stacked_on(jnp.sqrt(given))
        left, right = _inverses(stacked, Request(least_squares=True), full_rank)
        # Rounding in the null space of A is magnified by |A|^2 / ridge.
        rounding = jnp.finfo(B.dtype).eps * T.rough_squared_row_norms().sum() / T.shape[1]
        _warn_where(~bare & ~full_rank & (given * USEFUL < rounding), _TINY_RIDGE)

    def inverse_of_system(Z: jax.Array) -> jax.Array:
        u, v = halves(Z)
        fitted = fit(u)
        return jnp.concatenate([u - T @ fitted + shortest(v), fitted - left(right(v))])

    def halves(Z: jax.Array) -> Pair:
        return Z[: max(m, n)], Z[max(m, n) :]

    def system(Z: jax.Array) -> jax.Array:
        p, q = halves(Z)
        return jnp.concatenate([p + up(q), down(p) - ridge * q])

    def solved(Z: jax.Array) -> Pair:
        return halves(_hermitian_solve(system, Z, inverse_of_system))

    def newton(u: jax.Array, v: jax.Array, p: jax.Array, q: jax.Array) -> Pair:
        return solved(_change(jnp.concatenate([u, v]) - system(jnp.concatenate([p, q]))))

    # In a huge equation, a residual of mere rounding would swamp the derivative in A.
    X0, R = jnp.where(bare, X0, 0), lax.stop_gradient(B - A @ X)
    terms = lax.stop_gradient(term_sizes(fixed.__matmul__, abs(X).astype(X.dtype)) + abs(B))
    solvable = bare & full_rank & (m <= n)
    R = jnp.where((abs(R) > 16 * jnp.finfo(B.dtype).eps * terms) & ~solvable, R, 0)
    if m >= n:
        if A_moves:
            wanted = jnp.where(bare & ~full_rank, X - X0, 0)
            X0 = X0 + A.adjoint_times(shortest(lax.stop_gradient(wanted)))
        X = X + _change(X0)
        return X + newton(B, 0 * X, R, X)[1]
    if A_moves and request.least_squares:
        turn = _change(A.adjoint_times(jnp.where(bare, R, 0)))
        B = B + solved(jnp.concatenate([turn, 0 * R]))[1]
    Y = 0 * R
    if A_moves or given is not None:
        Y = halves(inverse_of_system(lax.stop_gradient(jnp.concatenate([X0, B]))))[1]
    return X + newton(X0, B, X, Y)[0]


def _hermitian_solve(times: Product, rest: jax.Array, solve: Product) -> jax.Array:
    return lax.custom_linear_solve(
        times, rest, lambda _, v: solve(v), lambda _, v: solve(v.conj()).conj()
    )


def _inverses(T: Matrix, request: Request, full_rank: jax.Array) -> tuple[Product, Product]:
    """What solves with a tall T and with T', to full accuracy. A small T is inverted once."""

    def solved(M: Matrix, V: jax.Array) -> jax.Array:
        answer = traced.solve(M, V, None, request)
        _warn_where(_inaccurate(answer) | (answer.deficient & full_rank.any()), _INNER)
        return answer.X

    if not traced.is_small(T):
        return functools.partial(solved, T), lambda V: solved(T.adjoint(), V)
    W = varying(solved(T.adjoint(), jnp.eye(T.shape[1], dtype=T.dtype)), T)
    return W.conj().T.__matmul__, W.__matmul__


def _inaccurate(answer: Answer) -> jax.Array:
    return (answer.code != 0) | (answer.error > 10 * USEFUL)


def _warn_where(doubtful: jax.Array, cause: str) -> None:
    text = f"the derivative of jaxals.solve or lstsq is inaccurate: {cause}"
    warn = functools.partial(warnings.warn, text, RuntimeWarning, stacklevel=1)
    if is_traced(doubtful):
        lax.cond(largest(doubtful), lambda: jax.debug.callback(warn), lambda: None)
    elif np.any(doubtful):
        warn()
