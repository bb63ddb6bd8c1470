"""Accelerated sketch-and-project (Gower, Hanzely, Richtarik and Stich, 2018)."""

import math
from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp

from jaxals._backend.tracing import is_traced
from jaxals._tools.pytree import Number, Work, ranged
from jaxals.methods._choices import Choices
from jaxals.methods._factory import Options, from_update
from jaxals.methods._method import Method
from jaxals.methods._rho import Penalty
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sampling import Sampler
from jaxals.sketches import System


class Nesterov(Update):
    """The memory holds gap = v - x in place of the second sequence v.

    A step then only scales gap, moves it and adds it to x, which `run` can do on a sparse A at the
    cost of the sketch's own entries.
    """

    mu: Number = ranged("(0, 1]")
    nu: Number = ranged("(0, inf)")

    without: ClassVar = ("z", "momentum", "bounds")

    def check(self, method: Choices, system: System) -> None:
        if not is_traced(self) and self.mu > self.nu:
            raise ValueError(f"mu must be at most nu, got mu = {self.mu} and nu = {self.nu}")

    def init(self, system: System, x: jax.Array) -> dict[str, jax.Array]:
        return {"gap": jnp.zeros_like(x)}

    def step_cost(self, system: System) -> Work:
        return 0, 2 * system.residual_cost()[1]  # a second vector is read and moved

    def step(self, sketch: Sketch, state: State) -> State:
        mu, nu = (jnp.asarray(number, state.x.dtype) for number in (self.mu, self.nu))
        beta, gamma = 1 - jnp.sqrt(mu / nu), 1 / jnp.sqrt(mu * nu)
        a, gap = 1 / (1 + gamma * nu), state.memory["gap"]
        y = state.x + a * gap
        u = sketch.solve(sketch.residual(y))
        gap = sketch.move(beta * (1 - a) * gap, (gamma - 1) * u)
        return state.replace(x=sketch.move(y, u), memory={"gap": gap})


def nesterov(
    mu: Number,
    nu: Number,
    rho: Penalty = math.inf,
    c: Number = 1.0,
    sampler: Sampler | None = None,
    **options: Unpack[Options],
) -> Method:
    """Accelerated sketch-and-project (Gower, Hanzely, Richtarik and Stich, NeurIPS 2018).

        y = a v + (1 - a) x,    x+ = y - w(y),    v+ = beta v + (1 - beta) y - gamma w(y)

    Here x - w(x) is the step of PS, or of SP at rho = infinity; v starts at x0; and
    beta = 1 - sqrt(mu/nu), gamma = 1/sqrt(mu nu) and a = 1/(1 + gamma nu). On a consistent system
    the squared error falls by about 1 - sqrt(mu/nu) at each step.

    `theory.acceleration` gives mu and nu. On m unit rows, sigma^2/m and m serve, with sigma the
    least nonzero singular value. The other arguments are those of `from_update`, without momentum
    and bounds.
    """
    return from_update(Nesterov(mu, nu), rho, c, sampler, **options)
