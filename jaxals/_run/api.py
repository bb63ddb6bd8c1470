"""`run`."""

import functools
import inspect

import jax
import numpy as np

from jaxals._backend.tracing import is_transforming
from jaxals._run import driver
from jaxals._run.choice import code_of, loop_for
from jaxals._run.failures import warn_if_failed
from jaxals._run.loop import Iteration, Loop, Record, has_own_step
from jaxals._tools import blas, checks
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, as_pytree, nbytes, on_the_host
from jaxals.methods import Update
from jaxals.methods._fit import check_fit, watch_rho
from jaxals.methods._method import Method
from jaxals.methods._state import State
from jaxals.sketches import System
from jaxals.sketches._system import check_system

_RECORD_BYTES = 2**18  # one call with traced steps has space for so many bytes of records,
_RECORDS = 8  # and for at least so many records

_at_once = jax.jit(driver.trajectory, static_argnames=("steps", "every"))
_call = jax.jit(driver.trajectory, static_argnames=("every", "capacity"))


@entry
def run(
    method: Iteration,
    system: System,
    state: State,
    steps: int,
    every: int = 1,
    record: Record | None = None,
    *,
    shortcuts: bool = True,
) -> tuple[State, Tree]:
    """Takes `steps` steps: the trajectory of `lax.scan` over `method.step`, up to rounding.

    It is compiled once for each shape and each `every`, and inside a transformation also for each
    `steps`. Memory grows with what is recorded, not with the steps, and reverse mode sets its own
    checkpoints.

    Args:
        method: From `jaxals.methods`, or any pytree with `init` and `step` like a `Method`'s.
        system: From `jaxals.sketches`.
        state: From `method.init`, or from an earlier run.
        steps: How many steps to take.
        every: The steps between two records.
        record: A function of (system, state) that returns any pytree; see `jaxals.metrics`.
        shortcuts: False calls `method.step` itself for each step. `explain` shows what True does.

    Returns:
        The last state, and the records after 0, `every`, 2 `every`, ... steps, stacked along a
        first axis of length steps // every + 1. Without `record` the second value is None.
    """
    check_run(method, system, state)
    steps, every = checks.integer("steps", steps, least=0), checks.integer("every", every)
    record = checked_record(record, steps, every)
    if isinstance(method, Method) and not has_own_step(method):
        state = watch_rho(method, method.update, state)
    with blas.one_thread(system.factors_at_each_step):
        code, apart = code_of(method, system, record, state), None if record is None else every
        loop = loop_for(method, system, steps, apart, shortcuts=shortcuts, code=code)
        traced = _can_trace_steps(loop, state, record, steps, every)
        drive = _with_traced_steps if traced else _at_once
        last, history = drive(loop, state, steps, apart or 1, record)
        warn_if_failed(system, getattr(state, "x", None), last)
    return last, history


def _can_trace_steps(
    loop: Loop, state: State, record: Record | None, steps: int, every: int
) -> bool:
    """Whether the run can be cut into calls, each of which records the state where it starts."""
    if is_transforming() or steps == 0 or jax.config.values["jax_disable_jit"]:
        return False
    if record is None:
        return True
    leaves = jax.tree.leaves((loop, state, record))
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return False
    traced = driver.recorded.trace(loop, record, state)
    return every <= driver.MOST_STEPS and not traced.jaxpr.effects


def _with_traced_steps(
    loop: Loop, state: State, steps: int, every: int, record: Record | None
) -> tuple[State, Tree]:
    """The run as calls of one compiled program, which serves every number of steps."""
    most, capacity, histories, used = driver.MOST_STEPS // every * every, 0, [], []
    if record is not None:
        size = nbytes(driver.recorded.eval_shape(loop, record, state))
        capacity = max(_RECORDS, _RECORD_BYTES // max(1, size))
        most = min(most, capacity * every)
    for done in range(0, steps, most):
        count = min(most, steps - done)
        state, history = _call(loop, state, np.int32(count), every, record, capacity)
        histories.append(history)
        used.append(slice(int(done > 0), count // every + 1))

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([part[rows] for part, rows in zip(parts, used, strict=True)])

    return state, jax.tree.map(functools.partial(on_the_host, joined), *histories)


def check_run(method: object, system: System | None = None, *states: State) -> None:
    """Refuses what is not a method, and a system or a state that does not fit it."""
    if isinstance(method, type) or not isinstance(method, Iteration):
        raise TypeError(
            "method must come from jaxals.sp, ps, als or methods.from_update, or have init and "
            f"step of its own; got {type(method).__name__}"
        )
    if isinstance(method, Update):
        raise TypeError("method is an update; make a method of it with methods.from_update")
    if jax.tree_util.all_leaves([method]):
        raise TypeError(
            f"method must be a pytree, and {type(method).__name__} is not; make it a NamedTuple, "
            "or register it with jax.tree_util.register_dataclass"
        )
    if system is not None:
        check_system(system)
        if isinstance(method, Method):
            check_fit(method, method.update, system, *() if has_own_step(method) else states)


def checked_record(record: Record | None, steps: int, every: int) -> Record | None:
    """Returns `record` in a form that passes through `jit`."""
    if record is not None and 0 < steps < every:
        checks.warn(f"only step 0 is recorded, since every = {every} is more than steps = {steps}")
    if record is not None and not callable(record):
        raise TypeError(
            "record must be a function of (system, state), such as metrics.residual(); "
            f"got {type(record).__name__}"
        )
    if getattr(record, "__module__", None) == "jaxals.metrics" and inspect.isfunction(record):
        raise TypeError(f"record must be a metric, so call metrics.{record.__name__}(...) first")
    return as_pytree(record)
