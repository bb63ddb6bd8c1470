"""One solve from its arguments to its `Solution`: where it runs, and its derivative."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.derivatives import partial_jvp, with_jvp
from jaxals._matrices import Matrix, host
from jaxals._solve import automatic, choice, implicit, inputs, manual, scales, traced
from jaxals._solve.inputs import OnHost, Operand, is_hidden
from jaxals._solve.request import Request
from jaxals._solve.result import MISLEADING, Answer, Solution, Status
from jaxals._solve.verdict import namespace
from jaxals._tools import blas
from jaxals._tools.entry import numpy_rules
from jaxals._tools.progress import Progress, reporter

Report = Callable[[float], object]

_MISLED = -2  # the code of a small residual with a useless x, until it is reported as a stall
_AUDITED_FLOPS = 2e9  # a check of up to this cost is quicker than compiling the method


def drive(A: Any, b: Any, x0: Any, request: Request, progress: Progress) -> Solution:
    """Solves. Where every value can be seen, the automatic choice runs no JAX operation."""
    hidden = is_hidden((A, b, x0, request))
    A, B, X0, single = inputs.gather(A, b, x0, request, traced=hidden)
    if request.positive:
        inputs.check_positive(A, B.dtype)
    hidden = hidden or is_hidden(A)
    with reporter(False if hidden else progress, "solve") as show:
        report = _Digits(show, request) if progress and not hidden else _ignore
        if isinstance(A, OnHost) and not hidden:
            solution = _on_host(A, np.asarray(B), X0, request, report, single)
        else:
            solve: Callable[..., Solution] = functools.partial(
                _in_jax, single=single, report=report
            )
            if hidden:
                solve, request = with_jvp(solve, functools.partial(_jvp, single)), _arrays(request)
            with blas.one_thread(not request.automatic):
                solution = solve(A, *jax.tree.map(jnp.asarray, (B, X0)), request)
        if progress and not hidden and np.all(solution.converged):
            show(1.0)
    return solution


@jax.jit
def _arrays(request: Request) -> Request:
    """The request with arrays for its numbers, and for their tangents."""
    return request


def _ignore(share: float) -> None:
    pass


def _on_host(
    A: OnHost, B: np.ndarray, X0: Any, request: Request, report: Report, single: bool
) -> Solution:
    X0 = np.zeros((A.shape[1], B.shape[1])) if X0 is None else X0
    options = traced.options_of(traced.with_plain_key(request), B.dtype)
    answer = automatic.solve(A.matrix, B, X0, options, report)
    with np.errstate(over="ignore"):
        answer = Answer._make(f.astype(B.real.dtype) if f.dtype == float else f for f in answer)
    with jax.ensure_compile_time_eval():
        return jax.device_put(_solution(answer, choice.NAMES, request, single))


def _in_jax(
    A: Operand,
    B: jax.Array,
    X0: jax.Array | None,
    request: Request,
    *,
    single: bool,
    report: Report = _ignore,
) -> Solution:
    return _solution(*_answer(A, B, X0, request, report), request, single)


def _answer(
    A: Operand, B: jax.Array, X0: jax.Array | None, request: Request, report: Report = _ignore
) -> tuple[Answer, tuple[str, ...]]:
    if request.automatic:
        return traced.solve(A, B, X0, request)
    assert isinstance(A, Matrix)
    answer, name, constrained = manual.solve(A, B, X0, request, report)
    if not constrained and max(A.shape) * min(A.shape) ** 2 <= _AUDITED_FLOPS:
        answer = _audited(A, B, answer, request)
    return answer, (name,)


def _audited(A: Matrix, B: jax.Array, answer: Answer, request: Request) -> Answer:
    """A given method sees only its residual. If it is cheap, a factorisation finds its error."""
    plain = request.replace(
        rtol=None,
        atol=0.0,
        max_steps=None,
        method=None,
        sketch=None,
        positive=False,
        least_squares=True,
    )
    X, norms = answer.X, scales.norms
    if is_hidden(answer):
        exact, _ = traced.solve(A, B, X, plain)
    else:
        X, B, norms = np.asarray(X), np.asarray(B), host.norms
        exact = traced.called(None, A, B, X, traced.with_plain_key(plain))
    xp = namespace(X)
    with np.errstate(all="ignore"):
        distance = norms(X - exact.X)
        error = xp.where(distance == 0, 0, distance / norms(exact.X))
    error = xp.where((exact.code == 0) & (B.any(axis=0) | (error == 0)), error, np.nan)
    # A tolerance of the user's own may be loose on purpose.
    useless = (error > MISLEADING) & (request.rtol is None) & (request.atol == 0)
    code = jnp.where(useless & (answer.code == 0), _MISLED, answer.code)
    condition = xp.broadcast_to(exact.condition, error.shape)
    condition, error = (jnp.asarray(field, B.real.dtype) for field in (condition, error))
    return answer._replace(code=code, condition=condition, error=error)


@numpy_rules()
def _jvp(single: bool, arguments: Any, tangents: Any) -> tuple[Solution, Solution]:
    A_moves = bool(jax.tree.leaves(tangents[0]))

    def differentiable(arguments: Any) -> Solution:
        A, B, X0, request = arguments
        held = A.in_jax() if isinstance(A, OnHost) else A
        fixed = lax.stop_gradient(arguments)
        if not request.automatic:
            manual.check_differentiable(fixed[0], fixed[1], fixed[3])
        answer, names = _answer(*fixed)
        X = implicit.attach(answer, held, B, X0, request, A_moves)
        return _solution(answer._replace(X=X), names, request, single)

    return partial_jvp(differentiable, arguments, tangents)


def _solution(answer: Answer, names: tuple[str, ...], request: Request, single: bool) -> Solution:
    if single:
        answer = Answer._make([answer.X[:, 0], *(field[0] for field in answer[1:])])
    return Solution(
        x=answer.X,
        steps=answer.steps,
        residual_norm=answer.residual,
        normal_residual_norm=answer.value if request.least_squares else None,
        condition_estimate=answer.condition,
        error_estimate=answer.error,
        _code=answer.code + (answer.code == _MISLED) * np.int32(Status.STALLED - _MISLED),
        _nearest=answer.nearest,
        _deficient=answer.deficient,
        _misled=answer.code == _MISLED,
        _used=answer.used,
        _solvers=names,
    )


class _Digits:
    """Turns the residual, as a share of the first, into the share of the digits gained."""

    def __init__(self, show: Report, request: Request) -> None:
        self.show, self.done = show, 0.0
        self.wanted = math.log(min(max(float(request.rtol or 0), 1e-16), 0.5))

    def __call__(self, share: float) -> None:
        if 0 < share < 1:
            self.done = max(self.done, min(math.log(share) / self.wanted, 1.0))
        self.show(self.done)
