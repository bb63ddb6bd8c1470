"""A solve with the user's own method or family, checked like any other."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxals import sketches
from jaxals._backend.batching import largest
from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._matrices import Matrix
from jaxals._run import Loop, check_run, code_of, driver, loop_for, started
from jaxals._solve import stalls
from jaxals._solve.request import Request
from jaxals._solve.result import Answer
from jaxals._solve.stalls import Equations, Watch
from jaxals.methods import sp
from jaxals.methods._method import Method
from jaxals.methods._state import State
from jaxals.sketches import System
from jaxals.sketches._system import check_linear

_CHUNK = 128


def _on_rows(method: Method) -> bool:
    return _regularises(method) or (
        isinstance(method, Method) and method.update.solves_least_squares
    )


def _regularises(method: Method) -> bool:
    return isinstance(method, Method) and method.update.regularises


def _choice(A: Matrix, b: jax.Array, request: Request) -> tuple[Method, System]:
    """The method and the system, with defaults for whichever was not given."""
    method = sp() if request.method is None else request.method
    by_columns = request.least_squares and not _on_rows(method)
    default = sketches.coordinates if request.positive else sketches.rows
    sketch = request.sketch or (sketches.columns if by_columns else default)
    if request.ridge is not None and not _regularises(method):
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
    A: Matrix,
    B: jax.Array,
    X0: jax.Array | None,
    request: Request,
    report: Callable[[float], object],
) -> tuple[Answer, str, bool]:
    """Runs the method for each column of B in turn. Tells what ran, and if x was constrained."""
    ridge = jnp.asarray(0 if request.ridge is None else request.ridge, A.dtype)
    key = jax.random.key(0) if request.key is None else request.key
    watches = []
    for column, b in enumerate(B.T):
        method, system = varying(_choice(A, b, request), X0, request)
        start = state = started(method, system, key, x0=None if X0 is None else X0[:, column])
        if _regularises(method) and request.least_squares:
            state = method.init(system, key)  # from x0, the ridge would pull x towards x0
        own = Equations(A, b, ridge if request.least_squares else None, system.one_sided)
        # A check costs about as much as one step along every row, or every column.
        least = -(-max(A.shape) // system.p) if system.q is not None else 32
        limit: Any = min(2**30, max(10**7 // system.p, 10**4 * least))
        limit = limit if request.max_steps is None else request.max_steps
        loop = loop_for(method, system, 2**30, code=code_of(method, system))
        watch = stalls.rounds(
            functools.partial(_round, loop, own, least, limit),
            stalls.opening(own, start.x, request.rtol, request.atol, limit),
            state,
            lambda watch: report(watch.value.item() / watch.first.item()),
        )
        watches.append(watch)
    text = f"the given {type(method).__name__}"
    if isinstance(method, Method):
        text = f"the given {method.name} with {type(method.sampler).__name__} sampling"
    text += f" on the family {type(system).__name__}, p = {system.p}"
    return _answer(watches), text, _constrained(method, system)


@jax.jit
def _answer(watches: list[Watch]) -> Answer:
    joined = jax.tree.map(lambda *a: jnp.stack(a), *watches)
    unknown, yes = jnp.full_like(joined.value, jnp.nan), jnp.ones(len(watches), bool)
    return Answer(
        X=joined.x.T,
        steps=joined.steps,
        residual=joined.residual,
        value=joined.value,
        code=joined.code,
        condition=unknown,
        error=unknown,
        nearest=yes,
        deficient=~yes,
        full_rank=~yes,
        used=joined.steps[:, None] > 0,
    )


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
