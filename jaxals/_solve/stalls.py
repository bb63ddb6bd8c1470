"""Telling, round by round, whether a given method has converged, has stalled or should go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._backend.batching import largest
from jaxals._backend.meshes import varying
from jaxals._matrices import Matrix
from jaxals._solve.arrays import norms, positive, term_sizes
from jaxals._solve.verdict import DEFAULT_RTOL, Tolerance, status
from jaxals._tools.pytree import PyTree, static

RUNNING = -1
_GAIN = 0.9  # the fall in the residual that counts as progress
_PATIENCE = 8  # the fewest rounds without progress that count as a stall


class Equations(PyTree):
    """Ax = b, or its normal equations if there is a `ridge` (even 0)."""

    A: Matrix
    b: jax.Array
    ridge: jax.Array | None
    one_sided: bool = static()
    rtol: jax.Array | float | None = None
    atol: jax.Array | float = 0.0

    @property
    def tolerance(self) -> Tolerance:
        """What the user asked for. A method has no full accuracy, so there is always an rtol."""
        rtol = DEFAULT_RTOL if self.rtol is None else self.rtol
        eps = float(jnp.finfo(self.b.dtype).eps)
        return Tolerance(rtol, self.atol, self.ridge is not None, eps)

    def balanced(self, x: jax.Array, start: jax.Array) -> jax.Array:
        """`Tolerance.balanced`. Under a ridge, and for inequalities, the norm has to do."""
        A, X, B = self.A, x[:, None], self.b[:, None]
        sizes = positive(term_sizes(A.adjoint_times, varying(jnp.ones_like(B), A)))
        unknowns, fit = abs(X) + abs(start[:, None]) * ~B.any(), self.ridge is not None
        products = (lambda V: A @ V.astype(x.dtype), lambda V: A.adjoint_times(V.astype(x.dtype)))
        holds = self.tolerance.balanced(*products, sizes, unknowns, B, B - A @ X, fit)[0]
        return holds | self.one_sided | (self.ridge is not None and self.ridge != 0)

    def measure(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The norm that the target bounds, and |b - Ax|."""
        r = self.b - self.A @ x
        r = jnp.minimum(r, 0) if self.one_sided else r
        bounded = r if self.ridge is None else self.A.adjoint_times(r) - self.ridge * x
        return norms(bounded), norms(r)


class Watch(NamedTuple):
    """The best iterate so far and what is known of the progress.

    Attributes:
        x, value, residual: The best iterate, with its two norms from `Equations.measure`.
        start, first, target: The first iterate, its value, and the value to reach.
        code, steps: The status or RUNNING, and the steps taken before it left RUNNING.
        last_x: The latest iterate.
        mark_x, mark, marked: The iterate, the best value and the clock when progress was last made.
        idle, path: The rounds since then, and the sum of their squared moves.
        clock: All steps so far. Under `vmap` they go on until the last lane has finished.
    """

    x: jax.Array
    value: jax.Array
    residual: jax.Array
    start: jax.Array
    first: jax.Array
    target: jax.Array
    code: jax.Array
    steps: jax.Array
    last_x: jax.Array
    mark_x: jax.Array
    mark: jax.Array
    marked: jax.Array
    idle: jax.Array
    path: jax.Array
    clock: jax.Array


@jax.jit
def opening(equations: Equations, x: jax.Array, limit: Any) -> Watch:
    """What is known at the start."""
    value, residual = equations.measure(x)
    at_zero, _ = equations.replace(one_sided=False).measure(0 * x)
    target = equations.tolerance.target(at_zero, value).astype(value.dtype)
    none = jnp.zeros((), int)
    code = _code(value, value, (value <= target) & equations.balanced(x, x), False, limit <= 0)
    return Watch(
        x, value, residual, x, value, target, code, none, x, x, value, none, none, 0 * value, none
    )


def judged(watch: Watch, equations: Equations, x: jax.Array, steps: Any, limit: Any) -> Watch:
    """Takes in the iterate after a round of `steps`.

    A slow run and a stalled one both show a flat residual. They differ in x: one drifts, and the
    other stays within a cloud, so its net move is small beside the moves that it is made of.
    """
    v, (value, residual) = watch, equations.measure(x)
    running = v.code == RUNNING
    better = running & ((value < v.value) | (value <= v.target))
    best, clock = jnp.where(better, value, v.value), v.clock + steps
    fresh = best < _GAIN * v.mark
    idle = jnp.where(fresh, 0, v.idle + 1)
    path = jnp.where(fresh, 0, v.path + norms(x - v.last_x) ** 2)
    mark_x = jnp.where(fresh, x, v.mark_x)
    marked = jnp.where(fresh, clock, v.marked)
    # Under momentum the residual can stay flat for longer than the whole run before it. So wait for
    # twice that run's steps, or for half of them if the residual is already near rounding.
    rounding = best <= 1e3 * jnp.finfo(best.dtype).eps * v.first
    patient = (idle >= _PATIENCE) & (clock - marked >= jnp.where(rounding, marked // 2, 2 * marked))
    stalled = patient & (2 * norms(x - mark_x) ** 2 <= path)
    # If x has drifted, the run is slow and not stalled, so the count of idle rounds starts again.
    again = patient & ~stalled
    best_x, met = jnp.where(better, x, v.x), best <= v.target
    met &= jax.lax.cond(largest(met), lambda: equations.balanced(best_x, v.start), lambda: met)
    return v._replace(
        x=best_x,
        value=best,
        residual=jnp.where(better, residual, v.residual),
        code=jnp.where(running, _code(value, best, met, stalled, clock >= limit), v.code),
        steps=jnp.where(running, clock, v.steps),
        last_x=x,
        mark_x=jnp.where(again, x, mark_x),
        mark=jnp.where(fresh, best, v.mark),
        marked=marked,
        idle=jnp.where(again, 0, idle),
        path=jnp.where(again, 0, path),
        clock=clock,
    )


def _code(value: Any, best: Any, met: Any, stalled: Any, spent: Any) -> jax.Array:
    met &= jnp.isfinite(best)  # a start whose residual overflows makes the target infinite too
    finite = jnp.isfinite(value) | met
    over = met | stalled | spent | ~finite
    return jnp.where(over, status(met, spent & jnp.logical_not(stalled), finite), RUNNING)
