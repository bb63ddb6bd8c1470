"""Exact steps along directions that are B-orthogonal to the last few."""

import math
from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._tools import checks
from jaxals._tools.arithmetic import inner, safe_sqrt, squared
from jaxals._tools.pytree import Number, Work, static
from jaxals.methods._choices import Choices
from jaxals.methods._factory import Options, from_update
from jaxals.methods._method import Method
from jaxals.methods._rho import Penalty
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sampling import Sampler
from jaxals.sketches import System
from jaxals.sketches._system import check_linear, check_symmetric


class Conjugate(Update):
    """P holds the last directions, scaled to B-norm 1, and BP their products with B.

    The step length is exact only if x - x* is B-orthogonal to P, and rounding spoils that a little
    at each step. For each direction, "doubts" estimates its B-inner product with x - x*. P is
    emptied once these could put the step length out by a tenth.
    """

    memory: int = static()

    without: ClassVar = ("z", "relaxation", "momentum", "bounds")  # each would make steps inexact

    def check(self, method: Choices, system: System) -> None:
        check_linear(system, "conjugate", "use ps or als, with momentum if you like")
        check_symmetric(system, "conjugate")
        if system.one_sided or system.kept_start() is not None:
            raise ValueError(
                f"conjugate needs fixed linear equations, which {type(system).__name__} lacks"
            )

    def init(self, system: System, x: jax.Array) -> dict[str, jax.Array]:
        P = jnp.zeros((self.memory, len(x)), x.dtype)
        return {"directions": P, "B_directions": P, "doubts": jnp.zeros(self.memory, x.real.dtype)}

    def step_cost(self, system: System) -> Work:
        return 0, system.residual_cost()[1] + (6 * self.memory + 12) * system.A.shape[1]

    def step(self, sketch: Sketch, state: State) -> State:
        P, BP, doubts = (state.memory[name] for name in ("directions", "B_directions", "doubts"))
        r, transposed = jax.vjp(sketch.residual, state.x)
        u, eps = sketch.solve(r), float(jnp.finfo(r.dtype).eps)
        # The residual's transpose gives Bw = A'S u with no product with B.
        w, Bw = sketch.move(jnp.zeros_like(state.x), -u), transposed(u.conj())[0].conj()

        along = BP.conj() @ w
        p, Bp = w - along @ P, Bw - along @ BP
        # gain = r'u = w'B(x - x*) stands in for p'B(x - x*); doubt estimates the difference.
        gain, Sb = inner(r, u), sketch.residual(jnp.zeros_like(w))
        rounding = eps * safe_sqrt(squared(Bw * state.x).sum() + squared(u * Sb).sum())
        doubt = lax.stop_gradient(safe_sqrt(inner(squared(along), doubts**2) + rounding**2))
        # If w is nearly in the span of P, or the doubt rivals the gain, start afresh along w.
        sound = (inner(p, Bp) > eps**0.5 * inner(w, Bw)) & (doubt < gain / 10)
        p, Bp = jnp.where(sound, p, w), jnp.where(sound, Bp, Bw)
        length = safe_sqrt(jnp.maximum(inner(p, Bp), 0))
        scale = jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
        p, Bp = scale.astype(p.dtype) * p, scale.astype(p.dtype) * Bp

        def pushed(old: jax.Array, new: jax.Array) -> jax.Array:
            older = jnp.where(sound, old[:-1], 0)
            return jnp.where(length > 0, jnp.concatenate([new[None], older])[: self.memory], old)

        doubt = scale * jnp.where(sound, doubt, rounding)
        memory = {"directions": pushed(P, p), "B_directions": pushed(BP, Bp)}
        memory["doubts"] = lax.stop_gradient(pushed(doubts, doubt))
        return state.replace(x=state.x - (gain * scale).astype(p.dtype) * p, memory=memory)


def conjugate(
    memory: int = 1,
    rho: Penalty = math.inf,
    c: Number = 1.0,
    sampler: Sampler | None = None,
    **options: Unpack[Options],
) -> Method:
    """Exact steps along conjugate directions, for consistent systems: noise in b can undo them.

    With u and w = B^-1 A'S u from a step of PS, p is w made B-orthogonal to the last `memory`
    directions, and x+ = x - (r'u / |p|_B^2) p. That is the point nearest x* along p, and costs
    `memory` n more than PS. As rho tends to 0, memory 0 is the extrapolated block Kaczmarz of
    Necoara (2019), and memory 1 the adaptive heavy ball of Zeng, Han, Su and Xie (2024).

    The other arguments are those of `from_update`. Of its options only `average` applies.
    """
    update = Conjugate(checks.integer("memory", memory, least=0))
    return from_update(update, rho, c, sampler, **options)
