"""Sparse Kaczmarz (Lorenz, Schopfer and Wenger, 2014)."""

import math
from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp

from jaxals._tools.arithmetic import safe_sqrt, squared
from jaxals._tools.pytree import Number, Work, ranged
from jaxals.methods._factory import Options, from_update
from jaxals.methods._method import Method
from jaxals.methods._rho import Penalty
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sampling import Sampler
from jaxals.sketches import System


class Sparse(Update):
    """The steps add up in v, and x is v shrunk towards zero."""

    threshold: Number = ranged("[0, inf)")

    without: ClassVar = ("z", "momentum")

    def init(self, system: System, x: jax.Array) -> dict[str, jax.Array]:
        return {"unshrunk": x + jnp.asarray(self.threshold, x.dtype) * jnp.sign(x)}

    def step_cost(self, system: System) -> Work:
        return 0, 4 * system.A.shape[1]

    def step(self, sketch: Sketch, state: State) -> State:
        v = sketch.move(state.memory["unshrunk"], sketch.solve(sketch.residual(state.x)))
        size, threshold = safe_sqrt(squared(v)), jnp.asarray(self.threshold, sketch.d.dtype)
        kept = size >= threshold
        share = jnp.where(kept, 1 - threshold / jnp.where(kept & (size > 0), size, 1), 0)
        return state.replace(x=share.astype(v.dtype) * v, memory={"unshrunk": v})


def sparse(
    threshold: Number,
    rho: Penalty = math.inf,
    c: Number = 1.0,
    sampler: Sampler | None = None,
    **options: Unpack[Options],
) -> Method:
    """Sparse Kaczmarz (Lorenz, Schopfer and Wenger, 2014): v+ = v - w(x), x+ = soft(v+, threshold).

    Here x - w(x) is the step of PS, or of SP at rho = infinity. From x0 = 0, on a family with
    B = I, x tends to the minimiser of threshold |x|_1 + |x|^2 / 2 subject to Ax = b. A step costs
    at least n. The other arguments are those of `from_update`, without momentum.
    """
    return from_update(Sparse(threshold), rho, c, sampler, **options)
