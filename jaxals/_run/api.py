"""`run`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxals._methods import Method, State, check_method
from jaxals._run.loops import Runner
from jaxals._tools import blas, checks
from jaxals._tools.pytree import as_pytree, is_traced
from jaxals.sketches import System


def run(
    method: Method,
    system: System,
    state: State,
    steps: int,
    every: int = 1,
    record: Callable[[System, State], Any] | None = None,
) -> tuple[State, Any]:
    """Takes `steps` steps: the trajectory of `lax.scan` over `method.step`, up to rounding.

    It is compiled once for each shape and each `steps` and `every`. Memory grows with what is
    recorded, not with the steps, and reverse mode sets its own checkpoints.

    Args:
        method: From `sp`, `ps`, `als` or `ridge`.
        system: From `jaxals.sketches`.
        state: From `method.init`, or from an earlier run.
        steps: How many steps to take.
        every: The steps between two records.
        record: A function of (system, state) that returns any pytree; see `jaxals.metrics`.

    Returns:
        The last state, and the records after 0, `every`, 2 `every`, ... steps, stacked along a
        first axis of length steps // every + 1. Without `record` the second value is None.
    """
    check_method(method)
    method._check(system, state)
    steps, every = checks.integer("steps", steps, least=0), checks.integer("every", every)
    with blas.one_thread(system._factors_as_it_goes):
        state, history = _run(method, system, state, checked_record(record), steps, every)
        warn_unless_finite(state)
    return state, history


@functools.partial(jax.jit, static_argnames=("steps", "every"))
def _run(method: Method, system: System, state: State, record: Any, steps: int, every: int) -> Any:
    return Runner.prepare(method, system, steps).trajectory(state, steps, every, record)


def checked_record(record: Any) -> Any:
    """Returns `record` in a form that passes through `jit`."""
    if record is not None and not callable(record):
        raise TypeError(
            "record must be a function of (system, state), such as metrics.residual(); "
            f"got {type(record).__name__}"
        )
    if getattr(record, "__module__", None) == "jaxals.metrics" and inspect.isfunction(record):
        raise TypeError(f"record must be a metric, so call metrics.{record.__name__}(...) first")
    return as_pytree(record)


def warn_unless_finite(state: State) -> None:
    """Reports a run that has failed, where its values can be seen."""
    if is_traced((state.x, state.rho)) or not getattr(state.x, "is_fully_addressable", True):
        return
    if not np.isfinite(state.x).all():
        checks.warn(
            "x is not finite: the iteration diverged or met NaN. Check the momentum, the "
            "schedule, any data built under jit, that a sampler's indices are below q, and that A "
            "suits the family.",
            RuntimeWarning,
        )
    elif (np.asarray(state.rho) < 0).any():
        checks.warn("the schedule made rho negative, which counts as 0", RuntimeWarning)
