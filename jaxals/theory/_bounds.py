"""Theorems 1, 2 and 3 as curves, and the steps that they ask for."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.arithmetic import inner
from jaxals._tools.entry import entry
from jaxals.methods._fit import checked_start
from jaxals.methods._method import Method
from jaxals.sketches import System
from jaxals.theory import _coverage, _linear
from jaxals.theory._constants import constants
from jaxals.theory._solution import solution


class Bounds(NamedTuple):
    """Upper bounds at steps k = 0..steps, for z0 = 0, so that V0 = |x0 - x*|_B^2.

    Attributes:
        error: rate^k V0, on E|x - x*|_B^2 and on E[V] (Theorems 1 and 2).
        objective: eta rate^k V0 / 2, on E[f]; SP and PS have eta_max for eta.
        averaged_error: V0 / (mu k), on the same at the Cesaro average (Theorem 3); SP and PS have
            mu_min for mu.
        averaged_objective: V0 / (2k), on E[f] at the Cesaro average.
    """

    error: jax.Array
    objective: jax.Array
    averaged_error: jax.Array
    averaged_objective: jax.Array


@entry
def bounds(
    method: Method,
    system: System,
    steps: int,
    x0: Any = None,
    *,
    key: Any = None,
    samples: int = 1000,
) -> Bounds:
    """The bounds of Theorems 1, 2 and 3, each of shape (steps + 1,).

    The theorems need a consistent system and a fixed penalty. For c > 1 `error` still holds, and
    the other curves are infinite. Other cases are refused, or give infinity if they are traced.
    `key` and `samples` are those of `constants`.
    """
    steps = checks.integer("steps", steps, least=0)
    found = constants(method, system, key=key, samples=samples)
    x0, _ = checked_start(method, system, x0, None)
    covered, V0 = _covered(method, system, x0, key, samples)
    mu, eta = (found.mu, found.eta) if _coverage.has(method, "z") else (found.mu_min, found.eta_max)
    k = jnp.arange(steps + 1, dtype=V0.dtype)
    fixed = covered & (method.c == 1)
    error = V0 * found.rate**k

    def over(divisor: jax.Array) -> jax.Array:
        return jnp.where(fixed & (divisor > 0), V0 / jnp.where(divisor > 0, divisor, 1), jnp.inf)

    return Bounds(
        jnp.where(covered, error, jnp.inf),
        jnp.where(fixed, eta / 2 * error, jnp.inf),
        over(mu * k),
        over(2 * k),
    )


@entry
def steps_needed(
    method: Method, system: System, tolerance: float, *, key: Any = None, samples: int = 1000
) -> int:
    """The first k with rate^k <= tolerance, and so E|x_k - x*|_B^2 <= tolerance |x0 - x*|_B^2.

    It needs what `bounds` needs, and cannot be traced.
    """
    tolerance = checks.scalar("tolerance", tolerance, "(0, inf)")
    rate = constants(method, system, key=key, samples=samples).rate
    if is_traced((rate, tolerance)):
        raise TypeError("theory.steps_needed returns an int; call it outside jit, vmap and grad")
    _covered(method, system, None, key, samples)
    if tolerance >= 1:
        return 0
    if rate >= 1:
        raise ValueError(
            f"the rate is 1 in {rate.dtype}, so no number of steps is sure to reach the tolerance; "
            "theory.assumptions tells whether the sketches miss a part of A"
        )
    return 1 if rate == 0 else math.ceil(math.log(tolerance) / math.log(rate))


def _covered(
    method: Method, system: System, x0: Any, key: Any, samples: int
) -> tuple[jax.Array, jax.Array]:
    """Whether the theorems apply, and V0."""
    instead = "which the theorems do not cover; use theory.expected_error"
    _coverage.require(not callable(method.rho), f"method has a schedule for rho, {instead}")
    _coverage.require(method.c >= 1, f"method has c < 1, a falling penalty, {instead}")
    steady = (method.c == 1) | (not method.sampler.follows_rho)
    _coverage.require(steady, f"method has c > 1 and probabilities that follow rho, {instead}")
    draws = _coverage.distribution(method, system, key, samples)
    x_star = solution(system, x0)
    consistent, V0 = _start(system, draws, x_star, jnp.zeros_like(x_star) if x0 is None else x0)
    _coverage.require(consistent, f"system is inconsistent: Ax = b has no solution, {instead}")
    return consistent & steady & (method.c >= 1) & (method.relaxation == 1), V0


@jax.jit
def _start(
    system: System, draws: _coverage.Distribution, x_star: jax.Array, x0: jax.Array
) -> tuple[jax.Array, jax.Array]:
    sketches, norm = _linear.stack(system, draws.indices, x_star), jnp.linalg.norm
    rounding = float(jnp.finfo(x0.dtype).eps) ** 0.75
    consistent = norm(sketches.r) <= rounding * norm(sketches.R) * (norm(x_star) + norm(x0))
    return consistent, inner(x0 - x_star, system.apply_B(x0 - x_star))
