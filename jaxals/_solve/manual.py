"""A solve with the user's own method or family, checked like any other."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxals import sketches
from jaxals._backend.batching import largest
from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._matrices import Matrix
from jaxals._run import Loop, check_run, code_of, driver, loop_for, started
from jaxals._solve import stalls, traced
from jaxals._solve.arrays import norms, repeat
from jaxals._solve.refinement import Report
from jaxals._solve.request import Request
from jaxals._solve.result import MISLEADING, MISLED, Answer, unsolved
from jaxals._solve.stalls import RUNNING, Equations, Watch
from jaxals._tools import blas
from jaxals.methods import Update, sp
from jaxals.methods._method import Method
from jaxals.methods._state import State
from jaxals.sketches import System
from jaxals.sketches._system import check_linear

_AUDITED_FLOPS = 2e9  # a factorisation of up to this cost is quicker than compiling the method
_CHUNK = 128


def _choice(A: Matrix, b: jax.Array, request: Request) -> tuple[Method, System]:
    """The method and the system, with defaults for whichever was not given."""
    method = sp() if request.method is None else request.method
    update = method.update if isinstance(method, Method) else Update
    fits = update.regularises or update.solves_least_squares
    default = sketches.coordinates if request.positive else sketches.rows
    sketch = request.sketch or (sketches.columns if request.least_squares and not fits else default)
    if request.ridge is not None and not update.regularises:
        A, b = A.stacked_on(jnp.sqrt(jnp.asarray(request.ridge))), jnp.pad(b, (0, A.shape[1]))
    # The user's function may compute with A, so it gets an array wherever there is one.
    given = A.to_dense() if not A.sparse else A if is_traced(A) else A.to_host()
    system = sketch(given, b)
    check_run(method, system)
    check_linear(system, "the sketch of solve or lstsq", "use jaxals.run")
    return method, system


def check_differentiable(A: Matrix, B: jax.Array, request: Request) -> None:
    """Refuses a method whose limit is not the solution that the implicit derivative assumes."""
    method, system = _choice(A, B[:, 0], request)
    if _constrained(method, system):
        raise TypeError("a solve with bounds or inequalities has no implicit derivative; use run")
    euclidean = type(system).apply_B is System.apply_B or getattr(system, "B", True) is None
    if A.shape[0] < A.shape[1] and request.ridge is None and not euclidean:
        raise TypeError("on a wide A, the implicit derivative needs a family with B = I; use run")


def _constrained(method: Method, system: System) -> bool:
    return getattr(method, "bounds", None) is not None or system.one_sided


def solve(
    A: Matrix, B: jax.Array, X0: jax.Array | None, request: Request, report: Report | None
) -> tuple[Answer, tuple[str]]:
    """Runs the method for each column of B in turn, and describes it."""
    watches = []
    for column, b in enumerate(B.T):
        method, system = varying(_choice(A, b, request), X0, request)
        x0 = None if X0 is None else X0[:, column]
        with blas.one_thread():
            watches.append(_watched(method, system, A, b, x0, request, report))
    answer, text = _answer(watches), type(method).__name__
    if not _constrained(method, system) and max(A.shape) * min(A.shape) ** 2 <= _AUDITED_FLOPS:
        exact = traced.solve(A, B, answer.X, Request(ridge=request.ridge, least_squares=True))
        answer = _audited(answer, exact, B, (request.rtol is None) & (request.atol == 0))
    if isinstance(method, Method):
        text = f"{method.name} with {type(method.sampler).__name__} sampling"
    return answer, (f"the given {text} on the family {type(system).__name__}, p = {system.p}",)


def _watched(
    method: Method,
    system: System,
    A: Matrix,
    b: jax.Array,
    x0: jax.Array | None,
    request: Request,
    report: Report | None,
) -> Watch:
    """Takes rounds of steps. Outside `jit` a Python loop does, so that Ctrl-C works."""
    key = jax.random.key(0) if request.key is None else request.key
    start = state = started(method, system, key, x0=x0)
    if isinstance(method, Method) and method.update.regularises and request.least_squares:
        state = method.init(system, key)  # from x0, the ridge would pull x towards x0
    ridge = jnp.asarray(0 if request.ridge is None else request.ridge, A.dtype)
    equations = Equations(
        A, b, ridge if request.least_squares else None, system.one_sided, request.rtol, request.atol
    )
    # A check costs about as much as one step along every row, or every column.
    least = -(-max(A.shape) // system.p) if system.q is not None else 32
    limit: Any = min(2**30, max(10**7 // system.p, 10**4 * least))
    limit = limit if request.max_steps is None else request.max_steps
    loop = loop_for(method, system, 2**30, code=code_of(method, system))

    def unfinished(carry: tuple[Watch, State]) -> Any:
        if is_traced(watch := carry[0]):
            return largest(watch.code == RUNNING)
        if report is not None and watch.first.item() > 0:
            report(watch.value.item() / watch.first.item())
        return watch.code.item() == RUNNING

    first = stalls.opening(equations, start.x, limit), state
    return repeat(unfinished, lambda carry: _round(loop, equations, least, limit, *carry), first)[0]


@jax.jit
def _answer(watches: list[Watch]) -> Answer:
    w = jax.tree.map(lambda *a: jnp.stack(a, axis=-1), *watches)
    return unsolved(w.x.shape, w.x.dtype)._replace(
        X=w.x,
        steps=w.steps,
        residual=w.residual,
        value=w.value,
        code=w.code,
        used=jnp.sign(w.steps),
    )


@jax.jit
def _audited(answer: Answer, exact: Answer, B: jax.Array, strict: Any) -> Answer:
    """A method sees only its residual, so its error is measured against the `exact` answer.

    Unless `strict`, the user gave a tolerance, which may be loose on purpose.
    """
    distance = norms(answer.X - exact.X)
    error = jnp.where(distance == 0, 0, distance / norms(exact.X))
    error = jnp.where((exact.code == 0) & (B.any(axis=0) | (error == 0)), error, jnp.nan)
    code = jnp.where(strict & (error > MISLEADING) & (answer.code == 0), MISLED, answer.code)
    return answer._replace(code=code, condition=exact.condition, error=error)


@jax.jit
def _round(
    loop: Loop, equations: Equations, least: Any, limit: Any, watch: Watch, state: State
) -> tuple[Watch, State]:
    """Takes an eighth more steps than so far, which bounds both the checks and the overshoot."""
    wanted = jnp.maximum(least, watch.clock // 8)
    # A stall is read from several rounds, so these must soon be long enough to show progress.
    wanted = jnp.maximum(wanted, jnp.minimum(watch.clock, 8 * _CHUNK))
    wanted = jnp.where(wanted > _CHUNK, wanted // _CHUNK * _CHUNK, wanted)
    steps = largest(jnp.minimum(wanted, limit - watch.clock))
    state = driver.advance(loop, state, steps)
    x = state.x if getattr(loop.method, "average", None) is None else state.x_mean
    return stalls.judged(watch, equations, x, steps, limit), state
