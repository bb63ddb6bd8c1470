"""How long a comparison runs: a timed trial of SP decides."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxals import Method, run
from jaxals.sketches import System

_STRIDE = 32  # the trial takes multiples of this many steps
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
    state, measured = method.init(system, jax.random.key(0)), jax.jit(type(error).__call__)
    measured(error, system, run(method, system, state, 1)[0])  # compiles both, for any steps
    record_time = _fastest(lambda: measured(error, system, state))
    # The records may take a quarter of the time, and the steps get the rest.
    records = int(min(max(seconds / 4 / record_time, _FEWEST_RECORDS), _MOST_RECORDS))
    seconds = max(seconds - records * record_time, seconds / 2, 1e-9)

    done, spent, reached = 0, 0.0, False
    while not reached and spent < seconds:
        steps = _STRIDE * max(1, round(done / _STRIDE * (_GROWTH - 1)))
        start = time.perf_counter()
        state = jax.block_until_ready(run(method, system, state, steps)[0])
        done, spent = done + steps, spent + time.perf_counter() - start
        reached = float(measured(error, system, state)) <= target
    wanted, step_time = _MARGIN * done if reached else math.inf, spent / done
    if wanted * step_time > seconds and spent < _TIMED:
        # The rounds above were so short that their time was mostly the overhead of a call.
        steps = math.ceil(_TIMED / step_time)
        step_time = _fastest(lambda: run(method, system, state, steps)) / steps
    affordable = max(seconds / step_time, _FEWEST_RECORDS)
    rounded = int(float(f"{min(wanted, affordable):.2g}"))
    return spread(rounded, records, limited=affordable < wanted)


def _fastest(call: Callable[[], Any]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)
