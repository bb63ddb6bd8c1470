"""ALS against the plain JAX scan that a user would write: time a step, or a first call"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxals
from benchmarks.timing import Cases, Entrant, Rows, race, seconds, shown
from jaxals import problems, sketches

KEY, RHOS, SEEDS = jax.random.key(0), np.logspace(-2, 2, 8), 16
Loop = Callable[[int, Any, float, jax.Array], jax.Array]  # (steps, the data, rho, key) -> x


def by_hand(steps: int, data: Any, rho: float, key: jax.Array) -> jax.Array:
    A, b = data
    M = (A * A).sum(axis=1)

    def step(carry: Any, i: jax.Array) -> Any:
        x, z = carry
        z = (A[i] @ x - b[i] + z / rho) / (M[i] + 1 / rho)
        return (x - z * A[i], z), None

    indices = jax.random.randint(key, (steps,), 0, len(b))
    return jax.lax.scan(step, (jnp.zeros(A.shape[1]), 0.0), indices)[0][0]


def by_step(steps: int, system: Any, rho: float, key: jax.Array) -> jax.Array:
    method = jaxals.als(rho)
    first = method.init(system, key)
    return jax.lax.scan(lambda state, _: (method.step(system, state)[0], None), first, None, steps)[
        0
    ].x


def by_run(steps: int, system: Any, rho: float, key: jax.Array) -> jax.Array:
    method = jaxals.als(rho)
    return jaxals.run(method, system, method.init(system, key), steps)[0].x


def alone(loop: Loop, steps: int, data: Any) -> Callable[[], Any]:
    return partial(jax.jit(partial(loop, steps)), data, 1.0, KEY)


def mapped(loop: Loop, steps: int, data: Any) -> Callable[[], Any]:
    each = jax.vmap(jax.vmap(partial(loop, steps), (None, 0, None)), (None, None, 0))
    return partial(jax.jit(each), data, RHOS, jax.random.split(KEY, SEEDS))


def gradient(loop: Loop, steps: int, data: Any) -> Callable[[], Any]:
    return partial(jax.jit(jax.grad(lambda *given: loop(steps, *given).sum(), 1)), data, 1.0, KEY)


def both(n: int) -> tuple[sketches.System, Any]:
    A, b, _ = problems.gaussian(2000, n)
    return sketches.rows(A, b), jax.device_put((A, b))


def scanned(form: Callable[..., Any], n: int, steps: int, runs: int = 1) -> Rows:
    ours, peer = (
        Entrant(form(loop, steps, data), steps * runs)
        for loop, data in zip((by_step, by_hand), both(n), strict=True)
    )
    return race(ours, {"by hand": peer})


def first_call(what: str, n: int, steps: int = 3000) -> Rows:
    system, data = both(n)
    ours, form = {
        "run": (partial(by_run, steps, system, 1.0, KEY), alone),
        "sweep": (
            partial(jaxals.sweep, jaxals.als(), system, KEY, steps, SEEDS, {"rho": RHOS}),
            mapped,
        ),
        "gradient": (gradient(by_run, steps, system), gradient),
    }[what]

    def afresh(call: Callable[[], Any]) -> float:
        jax.clear_caches()
        return seconds(call)

    peer = form(by_hand, steps, data)
    own, other = np.min([[afresh(ours), afresh(peer)] for _ in range(3)], axis=0)
    return [(shown(own), "by hand", shown(other), f"{own / other:.3g}", "")]


def cases() -> Cases:
    for n in (100, 500):
        yield f"a scan of step, n = {n}", partial(scanned, alone, n, 200_000)
        yield f"under vmap, 16 seeds x 8 rho, n = {n}", partial(scanned, mapped, n, 3000, 128)
        yield f"its gradient for rho, n = {n}", partial(scanned, gradient, n, 20_000)
    for what in ("run", "sweep", "gradient"):
        for n in (100, 500):
            yield f"first call, {what}, n = {n}", partial(first_call, what, n)
