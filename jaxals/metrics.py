"""Things to record. Each is a pytree that is called as `metric(system, state)`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxals._tools import checks
from jaxals._tools.arithmetic import inner, safe_sqrt
from jaxals._tools.pytree import PyTree, as_pytree
from jaxals.methods import _rho
from jaxals.methods._state import State
from jaxals.sketches import System

__all__ = ["averaged", "error", "lyapunov", "residual"]

_Metric = Callable[[System, State], Any]


class _Error(PyTree):
    x_star: jax.Array

    def __call__(self, system: System, state: State) -> jax.Array:
        n = system.A.shape[1]
        e = state.x - checks.vector("x_star", self.x_star, n, state.x.dtype, "the shape of x")
        return inner(e, system.apply_B(e))


class _Lyapunov(_Error):
    def __call__(self, system: System, state: State) -> jax.Array:
        dual = inner(state.z, system.apply_G(state.z))
        return super().__call__(system, state) + _rho.reciprocal(state.rho) * dual


class _Residual(PyTree):
    def __call__(self, system: System, state: State) -> jax.Array:
        r = system.unsketched_residual(state.x)
        r = jnp.maximum(r, 0) if system.one_sided else r
        top = jax.lax.stop_gradient(jnp.abs(r).max())  # squares of tiny residuals would underflow
        r = r / jnp.where(top > 0, top, 1).astype(r.dtype)
        return top * safe_sqrt(inner(r, r))


class _Averaged(PyTree):
    metric: Any

    def __call__(self, system: System, state: State) -> Any:
        return self.metric(system, state.replace(x=state.x_mean, z=state.z_mean))


def _solution(x_star: Any) -> jax.Array:
    found = checks.numbers("x_star", x_star)
    inexact = jnp.issubdtype(found.dtype, jnp.inexact)
    return checks.cast("x_star", found, jnp.result_type(found.dtype if inexact else float))


def error(x_star: Any) -> _Metric:
    """|x - x*|_B^2, in the system's own B. `theory.solution` gives x*."""
    return _Error(_solution(x_star))


def lyapunov(x_star: Any) -> _Metric:
    """V = |x - x*|_B^2 + |z|_G^2 / rho (eq. 25), which no step of ALS with c >= 1 raises."""
    return _Lyapunov(_solution(x_star))


def residual() -> _Metric:
    """|Ax - b|; for inequalities, the norm of the violations. Its derivative at zero is zero.

    On the systems of `jaxals.nonlinear` it is the norm of f, of the gradient, or of AX - I.
    """
    return _Residual()


def averaged(metric: _Metric) -> _Metric:
    """Any metric, taken at `state.x_mean` and `state.z_mean` of a method with `average`."""
    return _Averaged(as_pytree(metric))
