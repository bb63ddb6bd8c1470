"""One solve from its arguments to its `Solution`, with its derivative."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.derivatives import partial_jvp, with_jvp
from jaxals._solve import automatic, choice, implicit, inputs, manual, traced
from jaxals._solve.arrays import Array
from jaxals._solve.inputs import OnHost, Operand, is_hidden
from jaxals._solve.refinement import Report
from jaxals._solve.request import Request
from jaxals._solve.result import Answer, Solution
from jaxals._tools.entry import numpy_rules
from jaxals._tools.progress import Progress, reporter


@numpy_rules()
def drive(A: Any, b: Any, x0: Any, request: Request, progress: Progress) -> Solution:
    """Solves. Where every value can be seen, the automatic choice runs no JAX operation."""
    hidden = is_hidden((A, b, x0, request))
    A, B, X0, single = inputs.gather(A, b, x0, request, traced=hidden)
    if hidden or is_hidden(A):
        rule = functools.partial(_jvp, single)
        solve = with_jvp(lambda *given: _solution(*_answer(*given), given[3], single), rule)
        return solve(A, *jax.tree.map(jnp.asarray, (B, X0)), _as_arrays(request))
    with reporter(progress, "solve") as show:
        report = _digits_gained(show, request) if progress else None
        if isinstance(A, OnHost):
            answer = automatic.solve(A.matrix, B, X0, request, report)
            with jax.ensure_compile_time_eval():
                solution = jax.device_put(_solution(answer, choice.NAMES, request, single))
        else:
            solution = _solution(*_answer(A, jnp.asarray(B), X0, request, report), request, single)
        if progress and np.all(solution.converged):
            show(1.0)
    return solution


@jax.jit
def _as_arrays(request: Request) -> Request:
    """The request with arrays for its numbers, and for their tangents."""
    return request


def _answer(
    A: Operand, B: Array, X0: Array, request: Request, report: Report | None = None
) -> tuple[Answer, tuple[str, ...]]:
    if request.automatic:
        return traced.solve(A, B, X0, request), choice.NAMES
    return manual.solve(inputs.in_jax(A), B, X0, request, report)


@numpy_rules()
def _jvp(single: bool, arguments: Any, tangents: Any) -> tuple[Solution, Solution]:
    A_moves = bool(jax.tree.leaves(tangents[0]))

    def differentiable(arguments: Any) -> Solution:
        (A, B, X0, request), fixed = arguments, lax.stop_gradient(arguments)
        A = inputs.in_jax(A)
        if not request.automatic:
            manual.check_differentiable(fixed[0], fixed[1], fixed[3])
        answer, names = _answer(*fixed)
        X = implicit.attach(answer, A, B, X0, request, A_moves)
        return _solution(answer._replace(X=X), names, request, single)

    return partial_jvp(differentiable, arguments, tangents)


def _solution(answer: Answer, names: tuple[str, ...], request: Request, single: bool) -> Solution:
    if single:
        answer = Answer._make(field[..., 0] for field in answer)
    return Solution(
        x=answer.X,
        steps=answer.steps,
        residual_norm=answer.residual,
        normal_residual_norm=answer.value if request.least_squares else None,
        condition_estimate=answer.condition,
        error_estimate=answer.error,
        _code=answer.code,
        _nearest=answer.nearest,
        _deficient=answer.deficient,
        _used=answer.used,
        _solvers=names,
    )


def _digits_gained(show: Report, request: Request) -> Report:
    """Turns the residual, as a share of the first, into the share of the digits gained."""
    wanted, done = math.log(min(max(float(request.rtol or 0), 1e-16), 0.5)), 0.0

    def report(share: float) -> None:
        nonlocal done
        if 0 < share < 1:
            done = max(done, min(math.log(share) / wanted, 1.0))
        show(done)

    return report
