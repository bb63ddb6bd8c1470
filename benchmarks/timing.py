"""How the benchmarks time things."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

import jaxals

Rows = list[tuple[str, ...]]
Cases = Iterator[tuple[str, Callable[[], Rows]]]


class Entrant(NamedTuple):
    """A function to time, and the units of work (such as steps) in one call."""

    function: Callable[[], Any]
    work: int = 1


def seconds(function: Callable[[], Any]) -> float:
    """The time of one call, to the end of its results."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def shown(duration: float) -> str:
    """A time with three digits and its unit."""
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if duration >= 0.9995 * size:
            return f"{duration / size:.3g} {unit}"
    return f"{duration / 1e-9:.3g} ns"


def race(ours: Entrant, peers: dict[str, Entrant], rounds: int = 4) -> Rows:
    """Times all in turn, `rounds` times over, and keeps the best of each.

    Taking turns exposes all to the same noise. The compile time is jaxals's first call less its
    best. A peer that takes over 10 s is timed once, and jaxals twice if it takes over 20 s.
    """
    entrants = [ours, *peers.values()]
    first = [seconds(entrant.function) for entrant in entrants]
    best = list(first)
    for _ in range(rounds if first[0] < 20 else 1):
        for place, entrant in enumerate(entrants):
            if place == 0 or first[place] < 10:
                time.sleep(0.15)  # the last one's threads are still spinning
                best[place] = min(best[place], seconds(entrant.function))
    own, *others = (total / entrant.work for total, entrant in zip(best, entrants, strict=True))
    return [
        (shown(own), name, shown(other), f"{own / other:.3g}", f"{first[0] - best[0]:.2f} s")
        for name, other in zip(peers, others, strict=True)
    ]


def running(method: Any, system: Any, steps: int, **options: Any) -> Entrant:
    """`jaxals.run` as an entrant."""
    state = jax.block_until_ready(method.init(system, jax.random.key(0)))
    return Entrant(lambda: jaxals.run(method, system, state, steps, **options), steps)
