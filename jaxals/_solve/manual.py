"""A solve with the user's own method or family, checked like any other."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxals import sketches
from jaxals._matrices import Operator
from jaxals._methods import Method, State, sp
from jaxals._run import Runner
from jaxals._solve import judge
from jaxals._solve.automatic import Outcome
from jaxals._solve.blocks import Settings
from jaxals._solve.goal import Goal, set_goal
from jaxals._solve.judge import Verdict
from jaxals._solve.request import Request
from jaxals._tools.batching import largest
from jaxals._tools.pytree import is_traced
from jaxals.sketches import System

_CHUNK = 128


def _choice(A: Any, b: jax.Array, request: Request) -> tuple[Method, System]:
    """The method and the system, with defaults for whichever was not given."""
    method = sp() if request.method is None else request.method
    by_columns = request.least_squares and method.name != "ridge"
    default = sketches.coordinates if request.positive else sketches.rows
    sketch = request.sketch or (sketches.columns if by_columns else default)
    if request.ridge is not None and by_columns:
        A, b = A.stacked_on(jnp.sqrt(request.ridge)), jnp.pad(b, (0, A.shape[1]))
    # The user's function may compute with A, so it gets an array wherever there is one.
    given = A.to_dense() if not A.sparse else A if is_traced(A) else A.to_host()
    system = sketch(given, b)
    method._check(system)
    return method, system


def check_differentiable(A: Any, B: jax.Array, request: Request) -> None:
    """Refuses a method whose limit is not the solution that the implicit derivative assumes."""
    method, system = _choice(A, B[0], request)
    if method.bounds is not None or system._one_sided:
        raise TypeError("a solve with bounds or inequalities has no implicit derivative; use run")
    euclidean = type(system).apply_B is System.apply_B or getattr(system, "B", True) is None
    if A.shape[0] < A.shape[1] and request.ridge is None and not euclidean:
        raise TypeError("on a wide A, the implicit derivative needs a family with B = I; use run")


def solve(A: Operator, B: jax.Array, X0: Any, request: Request, settings: Settings) -> Outcome:
    """Runs the method for each right-hand side in turn."""
    ridge = jnp.asarray(0 if request.ridge is None else request.ridge, A.dtype)
    verdicts = []
    for column, b in enumerate(B):
        method, system = _choice(A, b, request)
        start = state = method.init(system, settings.key, None if X0 is None else X0[column])
        if method.name == "ridge" and request.least_squares:
            state = method.init(system, settings.key)  # it would regularise towards its start
        own = Goal(A, b[None], ridge if request.least_squares else None, b, system._one_sided)
        own, first = set_goal(own, start.x[None], request.rtol, request.atol[column])
        # A check costs about as much as one step along every row, or every column.
        least = -(-max(A.shape) // system.p) if system.q is not None else 32
        limit = min(2**30, max(10**7 // system.p, 10**4 * least))
        limit = limit if settings.limit is None else settings.limit
        verdict, _ = judge.rounds(
            functools.partial(_round, _runner(method, system), own, least, limit),
            judge.opening(own, start.x[None], first, 0, limit),
            lambda state=state: state,  # type: ignore[misc]
            lambda verdict, own=own: settings.watch(verdict, own),  # type: ignore[misc]
        )
        verdicts.append(verdict)
    joined = jax.tree.map(lambda *a: jnp.concatenate(a) if a[0].ndim else sum(a), *verdicts)
    text = f"the given {method.name} with {type(method.sampler).__name__} sampling"
    text += f" on the family {type(system).__name__}, p = {system.p}"
    return Outcome(joined, True, [(text, (0, joined.clock))])


@jax.jit
def _runner(method: Method, system: System) -> Runner:
    return Runner.prepare(method, system, 2**30)


@jax.jit
def _round(
    runner: Runner, goal: Goal, least: Any, limit: Any, verdict: Verdict, state: State
) -> tuple[Verdict, State, jax.Array]:
    """Takes an eighth more steps than so far, which bounds both the checks and the overshoot."""
    wanted = jnp.maximum(least, verdict.clock // 8)
    # A stall is read from several rounds, so these must soon be long enough to show progress.
    wanted = jnp.maximum(wanted, jnp.minimum(verdict.clock, 8 * _CHUNK))
    wanted = jnp.where(wanted > _CHUNK, wanted // _CHUNK * _CHUNK, wanted)
    steps = largest(jnp.minimum(wanted, limit - verdict.clock))
    for length, times in ((_CHUNK, steps // _CHUNK), (1, steps % _CHUNK)):
        state = lax.fori_loop(0, times, lambda _, s, n=length: runner.advance(s, n), state)
    x = state.x if runner.method.average is None else state.x_mean
    return judge.judged(verdict, goal, x[None], steps, limit, True), state, jnp.array(True)
