"""Telling, round by round, whether a given method has converged, has stalled or should go on."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import largest
from jaxals._backend.meshes import varying
from jaxals._backend.tracing import is_traced
from jaxals._solve.result import Status
from jaxals._solve.tolerance import Tolerance, norms

Carry = TypeVar("Carry")

RUNNING = -1
_GAIN = 0.9  # the fall in the residual that counts as progress
_PATIENCE = 8  # the fewest rounds without progress that count as a stall


class Verdict(NamedTuple):
    """The best iterate so far and what is known of the progress, for k right-hand sides.

    Attributes:
        x, value, residual: The best iterate, with its two norms from `Tolerance.measure`.
        first: The value at the start.
        code, steps: The status, and the steps taken while it was still running.
        last_x: The latest iterate.
        mark_x, mark, marked: The iterate, the best value and the clock when progress was last made.
        idle, path: The rounds since then, and the sum of their squared moves.
        clock: The steps of the whole solve.
    """

    x: jax.Array
    value: jax.Array
    residual: jax.Array
    first: jax.Array
    code: jax.Array
    steps: jax.Array
    last_x: jax.Array
    mark_x: jax.Array
    mark: jax.Array
    marked: jax.Array
    idle: jax.Array
    path: jax.Array
    clock: jax.Array

    @property
    def running(self) -> jax.Array:
        """Which right-hand sides still need steps."""
        return self.code == RUNNING


@jax.jit
def opening(tolerance: Tolerance, X: jax.Array, first: Any, limit: Any) -> Verdict:
    """The verdict on the start."""
    value, residual = first
    clock = jnp.zeros((), int)
    idle, zero = jnp.zeros(len(X), int), jnp.zeros_like(value)
    code = _code(value, value, tolerance.target, jnp.zeros(len(X), bool), clock >= limit)
    return Verdict(
        x=X,
        value=value,
        residual=residual,
        first=value,
        code=code,
        steps=idle,
        last_x=X,
        mark_x=X,
        mark=value,
        marked=idle,
        idle=idle,
        path=zero,
        clock=clock,
    )


def judged(verdict: Verdict, tolerance: Tolerance, X: jax.Array, steps: Any, limit: Any) -> Verdict:
    """Takes in the iterates after a round of `steps`.

    A slow run and a stalled one both show a flat residual. They differ in x: one drifts, and the
    other stays within a cloud, so its net move is small beside the moves that it is made of.
    """
    v, (value, residual) = verdict, tolerance.measure(X)
    better = v.running & (value < v.value)
    best, clock = jnp.where(better, value, v.value), v.clock + steps
    fresh = best < _GAIN * v.mark
    idle = jnp.where(fresh, 0, v.idle + 1)
    path = jnp.where(fresh, 0, v.path + norms(X - v.last_x) ** 2)
    mark_x = jnp.where(fresh[:, None], X, v.mark_x)
    marked = jnp.where(fresh, clock, v.marked)
    # Under momentum the residual can stay flat for longer than the whole run before it. So wait for
    # twice that run's steps, or for half of them if the residual is already near rounding.
    rounding = best <= 1e3 * jnp.finfo(best.dtype).eps * v.first
    patient = (idle >= _PATIENCE) & (clock - marked >= jnp.where(rounding, marked // 2, 2 * marked))
    stalled = patient & (2 * norms(X - mark_x) ** 2 <= path)
    # If x has drifted, the run is slow and not stalled, so the count of idle rounds starts again.
    again = patient & ~stalled
    return Verdict(
        x=jnp.where(better[:, None], X, v.x),
        value=best,
        residual=jnp.where(better, residual, v.residual),
        first=v.first,
        code=jnp.where(
            v.running, _code(value, best, tolerance.target, stalled, clock >= limit), v.code
        ),
        steps=jnp.where(v.running, clock, v.steps),
        last_x=X,
        mark_x=jnp.where(again[:, None], X, mark_x),
        mark=jnp.where(fresh, best, v.mark),
        marked=marked,
        idle=jnp.where(again, 0, idle),
        path=jnp.where(again, 0, path),
        clock=clock,
    )


def _code(value: Any, best: Any, target: Any, stalled: Any, spent: Any) -> jax.Array:
    code = jnp.where(spent, Status.OUT_OF_STEPS.value, RUNNING)
    code = jnp.where(stalled, Status.STALLED.value, code)
    code = jnp.where(jnp.isfinite(value), code, Status.NOT_FINITE.value)
    met = (best <= target) & jnp.isfinite(best)
    return jnp.where(met, Status.CONVERGED.value, code).astype(jnp.int32)


def rounds(
    body: Callable[[Verdict, Carry], tuple[Verdict, Carry]],
    verdict: Verdict,
    carry: Carry,
    watch: Callable[[Verdict], object],
) -> Verdict:
    """Repeats `body(verdict, carry)` while any right-hand side is running.

    Where the values can be seen this is a Python loop, so that progress is shown and Ctrl-C works.
    """
    while not is_traced(verdict):
        if RUNNING not in verdict.code.tolist():
            return verdict
        verdict, carry = body(verdict, carry)
        if not is_traced(verdict):
            watch(verdict)
    first = varying((verdict, carry))
    return lax.while_loop(lambda loop: largest(loop[0].running), lambda loop: body(*loop), first)[0]
