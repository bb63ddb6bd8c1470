"""One solve from its arguments to its `Solution`: scaling, the iteration, and the derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._matrices import Operator
from jaxals._matrices.streamed import Streamed
from jaxals._solve import automatic, implicit, inputs, manual
from jaxals._solve.blocks import Settings
from jaxals._solve.goal import Goal, unit_scale
from jaxals._solve.judge import Verdict
from jaxals._solve.request import Request
from jaxals._solve.result import Solution, Status
from jaxals._tools import blas
from jaxals._tools.derivatives import differentiated_as
from jaxals._tools.progress import Progress, reporter
from jaxals._tools.pytree import is_traced


def drive(A: Any, b: Any, x0: Any, request: Request, progress: Progress) -> Solution:
    """Solves."""
    traced = is_traced((A, b, x0, request, jax.random.fold_in(request.key, 0)))
    if callable(A) and not request.automatic:
        raise TypeError("method and sketch need a stored A, not a function that returns rows")
    data = inputs.gather(A, b, x0, in_place=request.automatic, traced=traced)
    # A user's penalty and bounds are in the user's units, so only the automatic choice rescales.
    matrix, a = inputs.normalised(data, request.ridge) if request.automatic else (data.A, 1.0)
    if request.positive:
        inputs.check_positive(data, matrix)
    B, X0, t, scaled = _scaled(data.B, data.X0, a, request.replace(sketch=None), request.automatic)
    scaled = scaled.replace(sketch=request.sketch)

    with blas.one_thread(), reporter(False if traced else progress, "solve") as report:
        fast = functools.partial(_solve, watch=_Watch(report))
        solver = differentiated_as(_with_derivative, fast) if traced else fast
        solution = _unscaled(solver(matrix, B, X0, scaled), a, t, data.single)
    if not is_traced(solution) and (np.asarray(solution._code) == Status.NOT_FINITE).any():
        inputs.explain_failure(data)
    return solution


@functools.partial(jax.jit, static_argnames="rescale")
def _scaled(B: jax.Array, X0: Any, a: Any, request: Request, rescale: bool) -> Any:
    """The problem (aA)(x t/a) = tb, with a power of two t for each right-hand side."""
    size = abs(B).max(axis=1)
    size = size if X0 is None else jnp.where(size > 0, size, abs(X0).max(axis=1) / a)
    t = unit_scale(size) if rescale else jnp.ones_like(size)
    request = request.replace(
        atol=request.atol * t * (a if request.least_squares else 1),
        ridge=None if request.ridge is None else request.ridge * a * a,
    )
    X0 = None if X0 is None else X0 * (t / a).astype(B.dtype)[:, None]
    return B * t.astype(B.dtype)[:, None], X0, t, request


@functools.partial(jax.jit, static_argnames="single")
def _unscaled(solution: Solution, a: Any, t: jax.Array, single: bool) -> Solution:
    X, normal = (
        solution.x * (a / t).astype(solution.x.dtype)[:, None],
        solution.normal_residual_norm,
    )
    size = abs(X).max(axis=1)
    underflow = (size < jnp.finfo(size.dtype).tiny / jnp.finfo(size.dtype).eps) & solution.x.any(
        axis=1
    )
    fits = jnp.isfinite(size) & ~underflow
    solution = solution.replace(
        x=X,
        residual_norm=jnp.where(fits, solution.residual_norm / t, jnp.inf),
        normal_residual_norm=None if normal is None else normal / t / a,
        _code=jnp.where(fits, solution._code, Status.NOT_FINITE.value),
    )
    return jax.tree.map(lambda leaf: leaf[0], solution) if single else solution.replace(x=X.T)


def _solve(A: Operator, B: jax.Array, X0: Any, request: Request, watch: Any) -> Solution:
    settings, tolerances = (
        Settings(request.key, request.max_steps, watch),
        (request.rtol, request.atol),
    )
    if not request.automatic:
        outcome = manual.solve(A, B, X0, request, settings)
    elif request.least_squares:
        outcome = automatic.least_squares(A, B, request.ridge, X0, tolerances, settings)
    else:
        outcome = automatic.consistent(A, B, X0, tolerances, request.positive, settings)
    names, clocks = zip(*outcome.stages, strict=True)
    return _solution(outcome.verdict, outcome.nearest, clocks, names, request.least_squares)


@functools.partial(jax.jit, static_argnames=("names", "least_squares"))
def _solution(
    verdict: Verdict, nearest: Any, clocks: Any, names: Any, least_squares: bool
) -> Solution:
    k, used = len(verdict.x), jnp.stack([after > before for before, after in clocks])
    return Solution(
        x=verdict.x,
        steps=verdict.steps,
        residual_norm=verdict.residual,
        normal_residual_norm=verdict.value if least_squares else None,
        _code=verdict.code,
        _nearest=jnp.broadcast_to(nearest, (k,)),
        _used=jnp.broadcast_to(used, (k, len(names))),
        _stages=names,
    )


def _with_derivative(A: Operator, B: jax.Array, X0: Any, request: Request) -> Solution:
    if isinstance(A, Streamed):
        raise TypeError(
            "A is a NumPy function, so JAX cannot differentiate; write it with jax.numpy"
        )
    fixed = lax.stop_gradient((A, B, X0, request))
    if not request.automatic:
        manual.check_differentiable(*fixed[:2], fixed[3])
    solution = _solve(*fixed, watch=lambda *_: None)
    X = implicit.attach(
        solution.x, A, B, X0, request.ridge, request.positive, fixed[3].rtol, request.key
    )
    return solution.replace(x=X)


class _Watch:
    """Reports the digits gained, as a share of those between the first check and the target."""

    def __init__(self, report: Any) -> None:
        self.report, self.done = report, 0.0

    def __call__(self, verdict: Verdict, goal: Goal) -> None:
        first, value, target = map(np.asarray, (verdict.first, verdict.value, goal.target))
        with np.errstate(all="ignore"):
            share = np.log(first / value) / np.log(first / np.maximum(target, 1e-16 * first))
        share = np.where(value <= target, 1, np.nan_to_num(share))
        self.done = max(self.done, float(np.clip(share.min(), 0, 1)))
        self.report(self.done)
