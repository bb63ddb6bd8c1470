"""What each shortcut earns against shortcuts=False: time a step"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxals
from benchmarks import data
from benchmarks.gradients import with_a_dense_row
from benchmarks.timing import Cases, Entrant, Rows, race, running
from jaxals import problems, sampling, sketches

KEY = jax.random.key(0)
Problem = Callable[[], problems.Problem]


def against_plain(entrant: Callable[..., Entrant]) -> Rows:
    return race(entrant(shortcuts=True), {"shortcuts=False": entrant(shortcuts=False)}, rounds=3)


def one_run(name: str, method: jaxals.Method, problem: Problem, steps: int) -> Rows:
    system = sketches.rows(*problem()[:2])
    assert jaxals.explain(method, system, steps).run == name
    return against_plain(partial(running, method, system, steps))


def a_grid(name: str, problem: Problem, steps: int) -> Rows:
    system, grid = sketches.rows(*problem()[:2]), {"rho": np.logspace(-2, 2, 32)}
    assert jaxals.explain(jaxals.als(), system, grid=grid).grid == name
    sweep = partial(jaxals.sweep, jaxals.als(), system, KEY, steps, 4, grid)
    return against_plain(lambda **option: Entrant(partial(sweep, **option), steps * 4 * 32))


def beside_a_dense_row(steps: int = 5000) -> Rows:
    system = sketches.rows(*with_a_dense_row()[:2])

    def loss(rho: float, system: sketches.System, shortcuts: bool) -> jax.Array:
        method = jaxals.als(rho)
        assert jaxals.explain(method, system).run == "short_rows"
        state = method.init(system, KEY)
        return jaxals.run(method, system, state, steps, shortcuts=shortcuts)[0].x.sum()

    slope = jax.jit(jax.grad(loss), static_argnames="shortcuts")
    return against_plain(lambda **option: Entrant(partial(slope, 1.0, system, **option), steps))


def cases() -> Cases:
    short, long = partial(problems.gaussian, 2000, 100), partial(problems.gaussian, 5000, 500)
    sparse = partial(data.sparse, 20_000, 10_000)
    runs = {
        "planned, 2000 x 100": (jaxals.als(), short, 500_000),
        "planned, sparse 20000 x 10000": (jaxals.als(), sparse, 500_000),
        "planned, 5000 x 500": (jaxals.als(), long, 200_000),
        "lazy, momentum on sparse 20000 x 10000": (jaxals.als(momentum=0.3), sparse, 30_000),
        "tracked, greedy on 2000 x 100": (jaxals.als(sampler=sampling.greedy()), short, 10_000),
    }
    for label, given in runs.items():
        yield label, partial(one_run, label.split(",")[0], *given)
    yield "short_rows, a gradient for rho beside one dense row", beside_a_dense_row
    yield "side_by_side, 32 rho, 2000 x 100", partial(a_grid, "side_by_side", short, 20_000)
    yield "side_by_side, 32 rho, 5000 x 500", partial(a_grid, "side_by_side", long, 10_000)
    yield "vmap, 32 rho, sparse 20000 x 10000", partial(a_grid, "vmap", sparse, 20_000)
