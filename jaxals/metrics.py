"""Things to record. Each is a pytree that is called as `metric(system, state)`."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._tools import checks
from jaxals._tools.arithmetic import inner, safe_sqrt
from jaxals._tools.pytree import PyTree, as_pytree, static
from jaxals.methods import _rho
from jaxals.methods._state import State
from jaxals.sketches import System
from jaxals.sketches._system import check_symmetric

__all__ = ["averaged", "error", "lyapunov", "residual"]

_Metric = Callable[[System, State], Any]


class _Error(PyTree):
    x_star: jax.Array
    # None stands for False. A checkpoint ignores a field that is None, so older ones still match.
    relative: bool | None = static(default=None)
    euclidean: bool | None = static(default=None)

    def __call__(self, system: System, state: State) -> jax.Array:
        n = system.A.shape[1]
        x_star = checks.vector("x_star", self.x_star, n, state.x.dtype, "the shape of x")

        def square(v: jax.Array) -> jax.Array:
            return inner(v, v if self.euclidean else system.apply_B(v))

        found = square(state.x - x_star)
        return found / square(x_star) if self.relative else found


class _Lyapunov(_Error):
    def __call__(self, system: System, state: State) -> jax.Array:
        check_symmetric(system, "metrics.lyapunov")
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


def error(
    x_star: Any,
    relative: bool = False,
    norm: Literal["B", "euclidean"] = "B",
    *,
    of: Literal["x", "x_mean"] = "x",
) -> _Metric:
    """|x - x*|_B^2, in the system's own B. `theory.solution` gives x*.

    Args:
        x_star: The solution.
        relative: Whether to divide by the same squared norm of x*.
        norm: "euclidean" ignores B, so that families with different B can be compared.
        of: "x_mean" measures the average of a method with `average`.
    """
    if norm not in ("B", "euclidean"):
        raise ValueError(f"norm must be 'B' or 'euclidean', got {norm!r}")
    if of not in ("x", "x_mean"):
        raise ValueError(f"of must be 'x' or 'x_mean', got {of!r}")
    if not isinstance(relative, bool | np.bool_):
        raise TypeError(f"relative must be True or False, got {relative!r}")
    solution = _solution(x_star)
    if relative and checks.magnitude("x_star", solution) == 0:
        raise ValueError("x_star is zero, so there is no relative error; use relative=False")
    metric = _Error(solution, bool(relative) or None, norm == "euclidean" or None)
    return metric if of == "x" else _Averaged(metric)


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
