"""How long a comparison runs: a timed trial of SP decides."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxals import Method, State, run
from jaxals.sketches import System

_STRIDE = 32  # the steps of one compiled piece of the trial
_GROWTH = 1.2  # the trial checks its error whenever its steps have grown by this factor
_MARGIN = 14  # at rho M = 0.1, PS and ALS can take 11 times the steps of SP
_TIMED = 0.05  # the seconds that a timing must last to be trusted
_MOST_RECORDS = 500
_FEWEST_RECORDS = 20


class Pace(NamedTuple):
    """The length of every run, the steps between records, and whether time cut the length."""

    steps: int
    every: int
    limited: bool


def spread(steps: int, records: int = _MOST_RECORDS, *, limited: bool = False) -> Pace:
    """At least `steps` steps, cut evenly into at most `records` stretches."""
    every = -(-steps // records)
    return Pace(every * -(-steps // every), every, limited)


def choose(method: Method, system: System, error: Any, target: float, seconds: float) -> Pace:
    """A pace at which slow penalties too can reach the target, if there is time for it.

    Args:
        method: SP.
        system: A consistent system.
        error: The metric that will be recorded.
        target: The value of that metric to reach.
        seconds: The time that one run of the sweeps may take.
    """
    state = method.init(system, jax.random.key(0))

    def measure(times: int) -> jax.Array:
        return _repeated_error(error, system, state, times)

    jax.block_until_ready((_advance(method, system, state, 0), measure(1)))  # compiles both
    record_time = max(_fastest(lambda: measure(4)) - _fastest(lambda: measure(0)), 1e-7) / 4
    # The records may take a quarter of the time, and the steps get the rest.
    records = int(min(max(seconds / 4 / record_time, _FEWEST_RECORDS), _MOST_RECORDS))
    seconds = max(seconds - records * record_time, seconds / 2, 1e-9)

    done, spent, reached = 0, 0.0, False
    while not reached and spent < seconds:
        strides, start = max(1, round(done / _STRIDE * (_GROWTH - 1))), time.perf_counter()
        state = jax.block_until_ready(_advance(method, system, state, strides))
        done, spent = done + strides * _STRIDE, spent + time.perf_counter() - start
        reached = float(measure(1)) <= target
    wanted, step_time = _MARGIN * done if reached else math.inf, spent / done
    if wanted * step_time > seconds and spent < _TIMED:
        # The rounds above were so short that their time was mostly the overhead of a call.
        strides = math.ceil(_TIMED / step_time / _STRIDE)
        step_time = _fastest(lambda: _advance(method, system, state, strides)) / strides / _STRIDE
    affordable = max(seconds / step_time, _FEWEST_RECORDS)
    return spread(_rounded(min(wanted, affordable)), records, limited=affordable < wanted)


def _rounded(steps: float) -> int:
    return int(float(f"{steps:.2g}"))


def _fastest(call: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


@jax.jit
def _advance(method: Method, system: System, state: State, strides: int) -> State:
    return jax.lax.fori_loop(0, strides, lambda _, s: run(method, system, s, _STRIDE)[0], state)


@jax.jit
def _repeated_error(error: Any, system: System, state: State, times: int) -> jax.Array:
    """The error, worked out `times` times over so that its cost can be timed."""

    def again(_: Any, last: jax.Array) -> jax.Array:
        # Each evaluation depends on the last, or the compiler would do only one.
        return error(system, state.replace(x=state.x + 0 * last))

    return jax.lax.fori_loop(0, times, again, state.x.real[0] * 0)
