"""Accelerated sketch-and-project (Gower, Hanzely, Richtarik and Stich, 2018)."""

import math
from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp

from jaxals._backend.tracing import is_traced
from jaxals._tools.arithmetic import inner, safe_sqrt
from jaxals._tools.pytree import Number, Work, ranged
from jaxals.methods._choices import Choices
from jaxals.methods._factory import Options, from_update
from jaxals.methods._method import Method
from jaxals.methods._rho import Penalty
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sampling import Sampler
from jaxals.sampling._independent import Uniform
from jaxals.sampling._ordered import Shuffled
from jaxals.sampling._sampler import length
from jaxals.sketches import System
from jaxals.sketches._system import check_linear, check_symmetric


class _Accelerated(Update):
    """The memory holds gap = v - x in place of the second sequence v.

    A step then only scales gap, moves it and adds it to x, which `run` can do on a sparse A at the
    cost of the sketch's own entries.
    """

    without: ClassVar[tuple[str, ...]] = ("z", "momentum", "bounds")

    def init(self, system: System, x: jax.Array) -> dict[str, jax.Array]:
        return {"gap": jnp.zeros_like(x)}

    def step_cost(self, system: System) -> Work:
        return 0, 2 * system.residual_cost()[1]  # a second vector is read and moved

    def accelerated(
        self, sketch: Sketch, state: State, mu: Number, nu: Number
    ) -> tuple[State, jax.Array]:
        """The state after a step with these constants, and that step's r'u."""
        mu, nu = (jnp.asarray(number, state.x.dtype) for number in (mu, nu))
        beta, gamma = 1 - jnp.sqrt(mu / nu), 1 / jnp.sqrt(mu * nu)
        a, gap = 1 / (1 + gamma * nu), state.memory["gap"]
        y = state.x + a * gap
        r = sketch.residual(y)
        u = sketch.solve(r)
        memory = state.memory | {"gap": sketch.move(beta * (1 - a) * gap, (gamma - 1) * u)}
        return state.replace(x=sketch.move(y, u), memory=memory), inner(r, u)


class Nesterov(_Accelerated):
    """With given constants."""

    mu: Number = ranged("(0, 1]")
    nu: Number = ranged("(0, inf)")

    def check(self, method: Choices, system: System) -> None:
        if not is_traced(self) and self.mu > self.nu:
            raise ValueError(f"mu must be at most nu, got mu = {self.mu} and nu = {self.nu}")

    def step(self, sketch: Sketch, state: State) -> State:
        return self.accelerated(sketch, state, self.mu, self.nu)[0]


class AdaptiveNesterov(_Accelerated):
    """With nu = q and mu = s^2/q. s starts at 1, where this is SP, and falls towards sigma.

    r'u is summed over windows of max(2q/s, 100) steps, and two in a row give the residual's decay g
    in a pass of q steps. If g < s/2, s is too large: the slowest mode of the mean iteration then
    has sigma^2 = (2sg - g^2) / (1 + s - g). s becomes that sigma, within [s/4, s].
    """

    without: ClassVar = ("z", "momentum", "bounds", "relaxation")

    def check(self, method: Choices, system: System) -> None:
        advice = "give mu and nu, from theory.acceleration"
        check_linear(system, "nesterov without constants", advice)
        check_symmetric(system, "nesterov without constants")
        if system.q is None or not isinstance(method.sampler, Uniform | Shuffled):
            raise ValueError(
                "nesterov finds its constants only on a finite family, under uniform or shuffled "
                f"sampling; {advice}"
            )

    def init(self, system: System, x: jax.Array) -> dict[str, jax.Array]:
        zero = jnp.zeros((), x.real.dtype)
        windows = {"s": zero + 1, "earlier": zero, "later": zero, "taken": jnp.int32(0)}
        return super().init(system, x) | windows

    def step(self, sketch: Sketch, state: State) -> State:
        q = length(sketch.system)
        s, earlier, later, taken = (state.memory[k] for k in ("s", "earlier", "later", "taken"))
        after, gain = self.accelerated(sketch, state, s**2 / q, q)
        later, taken = later + gain, taken + 1
        steps = taken.astype(s.dtype)
        ended = steps >= jnp.clip(2 * q / s, 100, 2**30)

        compared = ended & (earlier > 0) & (later > 0)
        logs = (jnp.log(jnp.where(compared, total, 1)) for total in (earlier, later))
        g = jnp.clip(jnp.subtract(*logs) * q / (2 * steps), 0, s)
        lowered = compared & (g < s / 2)
        sigma = jnp.clip(safe_sqrt((2 * s * g - g**2) / (1 + s - g)), s / 4, s)
        windows = {
            "s": jnp.where(lowered, sigma, s),
            "earlier": jnp.where(lowered, 0, jnp.where(ended, later, earlier)),
            "later": jnp.where(ended, 0, later),
            "taken": jnp.where(ended, 0, taken),
        }
        return after.replace(memory=after.memory | windows)


def nesterov(
    mu: Number | None = None,
    nu: Number | None = None,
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

    Without mu and nu it finds its own: it starts as SP, and lowers mu from the decay that its steps
    see. That follows the adaptive Chebyshev procedure of Hageman and Young, applied to the
    accelerated Kaczmarz method of Liu and Wright. It needs a finite family, and `uniform()` or
    `shuffled()` sampling. Elsewhere nu can exceed q, and it diverged in trials with `cyclic()`,
    `squared_norm()` and `coordinate_subsets`.

    `theory.acceleration` gives the exact constants. On m unit rows, sigma^2/m and m serve, with
    sigma the least nonzero singular value. The other arguments are those of `from_update`, without
    momentum and bounds, and without constants also without relaxation.
    """
    if (mu is None) != (nu is None):
        raise TypeError("nesterov takes both of mu and nu, or neither")
    update = AdaptiveNesterov() if mu is None or nu is None else Nesterov(mu, nu)
    return from_update(update, rho, c, sampler, **options)
