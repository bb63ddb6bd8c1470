"""The penalty over time: rho <- c rho, or a schedule.

The update uses d = 1/rho, which is exact when rho overflows: the method is then SP. Long before
that, rho's derivative would overflow and meet a zero in d's. So outside the square root of the
floating-point range, where its effect is far below rounding, rho counts as a constant.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.pytree import Number, PyTree, static
from jaxals.sampling import Sampler
from jaxals.sketches import System

Scheduled: TypeAlias = Number | Callable[..., Number]  # a number, or a function of the step
Penalty: TypeAlias = Scheduled  # the first rho, or a schedule


def _moderate(rho: jax.Array) -> jax.Array:
    limit = float(jnp.finfo(rho.dtype).max) ** 0.5
    return (rho < limit) & (rho > 1 / limit)


def reciprocal(rho: jax.Array) -> jax.Array:
    """d = 1/rho, kept finite as rho underflows."""
    limits, moderate = jnp.finfo(rho.dtype), _moderate(rho)
    extreme = jnp.maximum(lax.stop_gradient(rho), float(limits.tiny / limits.eps))
    return 1 / jnp.where(moderate, rho, extreme)


def grown(rho: jax.Array, c: jax.Array) -> jax.Array:
    """c rho."""
    moderate = _moderate(rho)
    return jnp.where(moderate, jnp.where(moderate, rho, 1) * c, lax.stop_gradient(rho * c))


def called(function: Callable[..., Number], k: jax.Array, *context: System | Sampler) -> Number:
    """A schedule at step k. One whose `needs_context` is true also gets the system and sampler."""
    return function(k, *context) if getattr(function, "needs_context", False) else function(k)


def step_number(count: jax.Array, laps: jax.Array) -> jax.Array:
    """The step as schedules expect it: signed, and so without 64-bit types at most 2^31 - 1."""
    if count.dtype.itemsize == 8:
        return count
    last = np.uint32(2**31 - 1)
    return jnp.where(laps > 0, last, jnp.minimum(count, last)).astype(jnp.int32)


def value_of(
    name: str,
    function: Callable[..., Number],
    k: jax.Array,
    context: tuple[System, Sampler] | tuple[()],
    dtype: np.dtype,
) -> jax.Array:
    """The number that the schedule of this name gives at step k."""
    value = jnp.asarray(called(function, k, *context), dtype)
    if value.shape != ():
        raise ValueError(f"the schedule {name} must return one number, got shape {value.shape}")
    return value


def scheduled(
    function: Callable[..., Number],
    context: tuple[System, Sampler] | tuple[()],
    c: jax.Array,
    count: jax.Array,
    laps: jax.Array,
) -> jax.Array:
    """The penalty function(k) c^k, where k is the step that `count` and `laps` give."""
    k = step_number(count, laps)
    rho = value_of("rho", function, k, context, c.dtype)
    exponent = k.astype(c.dtype) * jnp.log(c)
    value = lax.stop_gradient(rho * jnp.exp(exponent))
    moderate = _moderate(value)
    return jnp.where(
        moderate, jnp.where(moderate, rho, 1) * jnp.exp(jnp.where(moderate, exponent, 0)), value
    )


class Schedule(PyTree):
    """A penalty given by its values at some steps."""

    values: jax.Array
    steps: tuple[int, ...] = static()

    def __call__(self, count: int | jax.Array) -> jax.Array:
        """The penalty at step `count`."""
        logs = jnp.log(self.values)
        return jnp.exp(
            jnp.interp(jnp.asarray(count, logs.dtype), jnp.array(self.steps, logs.dtype), logs)
        )


def schedule(steps: Any, values: Any) -> Schedule:
    """A schedule that takes `values` at `steps`, for use as `rho` or as `relaxation`.

    It is geometric between the steps and constant outside them. Unlike an optax schedule its
    values are leaves, so `tune` can learn them and new ones never recompile. The steps fix its
    structure, so inside `jit` give them as a list or a NumPy array. The steps cannot
    be traced.
    """
    if is_traced(steps):
        raise TypeError(
            "steps fixes the schedule's structure, so it cannot be traced; under jit, give the "
            "steps as a list or a NumPy array, such as np.arange(3)"
        )
    knots = tuple(checks.integer("steps", step, least=0) for step in np.atleast_1d(steps))
    if not knots or (np.diff(knots) <= 0).any():
        raise ValueError(f"steps must rise and not be empty, got {knots}")
    values = checks.vector("values", values, len(knots), jnp.result_type(float), "one a step")
    if not is_traced(values) and np.asarray(values).min() <= 0:
        raise ValueError(f"values must be positive, got {np.asarray(values).min()}")
    return Schedule(values, knots)
