"""Reverse mode through ALS at n = 1000"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

import jaxals
from benchmarks import data
from benchmarks.timing import Cases, Entrant, Rows, race
from jaxals import problems, sketches

Family = tuple[Callable[..., sketches.System], Any, Any]  # its builder, A's values, and b


def dense() -> Family:
    A, b, _ = problems.noisy(problems.gaussian(2000, 1000), 0.01)
    return sketches.rows, A, b


def sparse() -> Family:
    A, b, _ = problems.noisy(data.sparse(2000, 1000), 0.01)
    A = BCOO.from_scipy_sparse(A)
    return lambda values, b: sketches.rows(BCOO((values, A.indices), shape=A.shape), b), A.data, b


def coordinates() -> Family:
    _, A, b = dense()
    return sketches.coordinates, A.T @ A, A.T @ b


def gradient(family: Callable[[], Family], steps: int, argument: int) -> Rows:
    build, A, b = family()
    given = 1e-3, jnp.asarray(A), jnp.asarray(b)

    def loss(rho: float, A: jax.Array, b: jax.Array) -> jax.Array:
        system, method = build(A, b), jaxals.als(rho)
        state, _ = jaxals.run(method, system, method.init(system, jax.random.key(0)), steps)
        return jnp.sum(state.x**2)

    forward, backward = jax.jit(loss), jax.jit(jax.grad(loss, argument))
    ours, peer = (Entrant(partial(function, *given), steps) for function in (backward, forward))
    rows = race(ours, {"the forward run": peer})
    scratch = backward.lower(*given).compile().memory_analysis().temp_size_in_bytes
    return [*rows, (f"{scratch / 1e6:.0f} MB of working memory", "", "", "", "")]


def cases() -> Cases:
    for family, steps in ((dense, 10**6), (sparse, 10**5), (coordinates, 10**5)):
        for argument, name in enumerate(("rho", "A")):
            yield f"{family.__name__}, for {name}", partial(gradient, family, steps, argument)
