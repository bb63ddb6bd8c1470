"""When to stop on noisy data, and which penalty to take, from the size of the noise alone."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxals._backend.tracing import is_traced
from jaxals._run import Loop, check_run, code_of, driver, loop_for, started, warn_if_failed
from jaxals._tools import blas, checks
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree
from jaxals.methods._method import Method
from jaxals.methods._parameters import find, with_parameters
from jaxals.methods._state import State
from jaxals.sketches import System


@entry
def discrepancy(
    method: Method,
    system: System,
    key: jax.Array,
    steps: int,
    noise: float,
    *,
    rhos: Sequence[float] | None = None,
    every: int | None = None,
    x0: ArrayLike | None = None,
) -> tuple[Method, State]:
    """Runs until |Ax - b| is down to the size of the noise in b.

    This is the discrepancy principle of Morozov (1966): to fit b more closely would be to fit its
    noise. Large steps keep the residual above that level, so with `rhos` it takes the least penalty
    whose run gets there in `steps` steps. If no run does, it warns and returns the checked state
    with the least residual. It cannot be traced.

    Args:
        method: Any method. With `average`, the residual is that of `state.x_mean`.
        system: From `jaxals.sketches`.
        key: A JAX random key.
        steps: The most steps of a run.
        noise: |b - b_true|, or a little more; for entries of deviation s, about s sqrt(m).
        rhos: The penalties to choose among. None keeps the method's.
        every: The steps between two checks. None is a quarter of a pass over the rows.
        x0: The start. None is zero.

    Returns:
        The method with the chosen penalty, and the state at which it stopped.
    """
    check_run(method, system)
    steps, noise = checks.integer("steps", steps), checks.scalar("noise", noise, "[0, inf)")
    quarter = -(-(system.q or -(-system.A.shape[0] // system.p)) // 4)
    every = min(steps, quarter if every is None else checks.integer("every", every))
    if is_traced((method, system, key, noise, rhos, x0)):
        raise TypeError("discrepancy cannot run under jit, vmap or grad; call it outside them")
    tried = [method]
    if rhos is not None:
        values = np.unique(find(method, "rho", "rhos").checked(rhos))
        if not values.size:
            raise ValueError("rhos is empty; give at least one penalty")
        tried = [with_parameters(method, {"rho": float(rho)}) for rho in values]

    outcomes = []
    for each in tried:
        with blas.one_thread(system.factors_at_each_step):
            first = started(each, system, key, x0=x0)
            last, best, least = _until(
                loop_for(each, system, steps, every, code=code_of(each, system)),
                first,
                noise,
                steps,
                every,
            )
            warn_if_failed(system, first.x, last)
        if least <= noise:
            return each, best
        outcomes.append((float(least), each, best))
    least, each, best = min(outcomes, key=lambda outcome: outcome[0])
    checks.warn(
        f"|Ax - b| fell only to {least:.3g}, and noise is {noise:.3g}. Allow more steps, try other "
        "penalties with rhos=, or check that noise is the norm of the whole error in b."
    )
    return each, best


@functools.partial(jax.jit, static_argnames="every")
def _until(loop: Loop, state: State, noise: float, steps: int, every: int) -> Tree:
    """The last state, and the checked one with the least residual, with that residual."""
    method, system = loop.method, loop.system

    def size(state: State) -> jax.Array:
        x = state.x if getattr(method, "average", None) is None else state.x_mean
        r = system.unsketched_residual(x)
        return jnp.linalg.norm(jnp.maximum(r, 0) if system.one_sided else r)

    def better(best: Tree, state: State, now: jax.Array) -> Tree:
        return lax.cond(now < best[1], lambda: (state, now), lambda: best)

    first = (state := loop.begun(state)), size(state)
    last, _, best = driver.while_above(noise, loop, size, steps, every, better, (*first, first))
    return last, *best
