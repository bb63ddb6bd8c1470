"""Reverse mode through 1,000,000 steps of ALS Kaczmarz at 2000 x 1000"""

from functools import partial

import jax
import jax.numpy as jnp

import jaxals
from benchmarks.timing import Cases, Entrant, Rows, race
from jaxals import problems, sketches


def gradient(argument: int) -> Rows:
    A, b, _ = map(jnp.asarray, problems.noisy(problems.gaussian(2000, 1000), 0.01))

    def loss(rho: float, A: jax.Array, b: jax.Array) -> jax.Array:
        system, method = sketches.rows(A, b), jaxals.als(rho)
        state, _ = jaxals.run(method, system, method.init(system, jax.random.key(0)), 10**6)
        return jnp.sum(state.x**2)

    forward, backward = jax.jit(loss), jax.jit(jax.grad(loss, argument))
    ours, peer = (Entrant(partial(function, 1e-3, A, b)) for function in (backward, forward))
    rows = race(ours, {"the forward run": peer}, rounds=5)
    scratch = backward.lower(1e-3, A, b).compile().memory_analysis().temp_size_in_bytes
    return [*rows, (f"{scratch / 1e6:.0f} MB of working memory", "", "", "", "")]


def cases() -> Cases:
    yield "gradient for rho", partial(gradient, 0)
    yield "gradient for A", partial(gradient, 1)
