"""The derivatives of a solution, from the equations that it satisfies.

One Newton step from any point solves a linear system exactly. So the solution, as a function of
the data, is the computed x plus a Newton step, and that step is a linear solve which JAX can
differentiate to any order. No iterate is stored.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._matrices import Operator
from jaxals._matrices.views import Regularised
from jaxals._solve import automatic
from jaxals._solve.blocks import Settings
from jaxals._solve.goal import each, norms, unit_scale


def _change(value: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def attach(
    X: jax.Array,
    A: Operator,
    B: jax.Array,
    X0: Any,
    ridge: Any,
    positive: bool,
    rtol: Any,
    key: Any,
) -> jax.Array:
    """Returns X, with the derivatives of the solution nearest X0 or of the ridge solution."""
    m, n = A.shape
    eps = float(jnp.finfo(A.dtype).eps)
    solver = _Solver(lax.stop_gradient(A), jnp.clip(rtol * 1e-3, 100 * eps, eps**0.5), key)
    weight = 0 if ridge is None else jnp.asarray(ridge, A.dtype)

    def times(V: jax.Array) -> jax.Array:
        return each(A.__matmul__, V)

    def adjoint_times(V: jax.Array) -> jax.Array:
        return each(A.adjoint_times, V)

    def inverse(matvec: Any, V: jax.Array, solve: Any) -> jax.Array:
        return lax.custom_linear_solve(
            matvec, V, lambda _, V: solve(V), lambda _, V: solve(V.conj()).conj()
        )

    if positive:
        return X + inverse(times, _change(B - times(X)), solver.positive)

    def normal(V: jax.Array) -> jax.Array:
        return solver.normal(V, lax.stop_gradient(ridge))

    if X0 is not None and ridge is None:
        X, B0 = X + _change(X0), B - times(X0)
    else:
        B0 = B
    if m >= n:
        gradient = adjoint_times(B - times(X)) - weight * X
        return X + inverse(
            lambda V: adjoint_times(times(V)) + weight * V, _change(gradient), normal
        )
    # Here x = x0 + A'y, with (AA' + ridge) y = b - A x0.
    Y = normal(lax.stop_gradient(B0))
    X = X + _change(adjoint_times(Y))
    rest = _change(B - times(X) - weight * Y)
    return X + adjoint_times(inverse(lambda V: times(adjoint_times(V)) + weight * V, rest, normal))


class _Solver:
    """The linear solves of a derivative, by the same iterations as the solution."""

    def __init__(self, A: Operator, rtol: jax.Array, key: jax.Array) -> None:
        self.A, self.rtol, self.settings = A, rtol, Settings(key, None, lambda *_: None)

    def positive(self, V: jax.Array) -> jax.Array:
        """A^-1 v."""
        return self._solve(self.A, V, positive=True)

    def normal(self, V: jax.Array, ridge: Any) -> jax.Array:
        """(L L' + ridge)^+ v, where L is whichever of A and A' is wide."""
        m, n = self.A.shape
        adjoint = self.A.adjoint()
        wide, tall = (adjoint, self.A) if m >= n else (self.A, adjoint)
        if ridge is None:
            return self._solve(tall, self._solve(wide, V, least_squares=True))
        tiny = float(jnp.finfo(V.dtype).eps) ** 3
        root = jnp.sqrt(jnp.maximum(ridge, tiny)).astype(V.dtype)
        return self._solve(Regularised(wide, root), V)[:, max(m, n) :] / root

    def _solve(
        self, A: Operator, V: jax.Array, positive: bool = False, least_squares: bool = False
    ) -> jax.Array:
        unit = unit_scale(abs(V).max(axis=1, keepdims=True)).astype(V.dtype)
        V, tolerances = V * unit, (self.rtol, 0)
        if least_squares:
            verdict = automatic.least_squares(A, V, None, None, tolerances, self.settings).verdict
        else:
            verdict = automatic.consistent(A, V, None, tolerances, positive, self.settings).verdict
        # The tolerance is tighter than the user's, so only a miss by far is worth a word.
        missed = (verdict.code != 0) & ~(verdict.value <= 1e3 * self.rtol * norms(V))
        lax.cond(missed.any(), lambda: jax.debug.callback(_warn_if, missed), lambda: None)
        return verdict.x / unit


def _warn_if(missed: Any) -> None:
    if np.any(missed):
        warnings.warn(
            "a linear solve inside the derivative of jaxals.solve or lstsq did not converge, so "
            "the derivative is inaccurate; A may be too ill-conditioned for this precision",
            RuntimeWarning,
            stacklevel=1,
        )
