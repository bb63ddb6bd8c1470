"""Momentum. With w the plain step, so that x+ = x - w without it:

    fixed:     x+ = x - w - beta v,   v+ = w + beta v        (the heavy ball: v = x_previous - x)
    adaptive:  v+ = beta (v + w),     x+ = x - w - eta v+    (eta = p / 2n)

The adaptive rule is that of Kaczmarz++ and CD++ (Derezinski, Needell, Rebrova and Yang). It sets
beta from how fast the sketched residuals have been falling.
"""

import operator
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxals._tools.arithmetic import squared
from jaxals._tools.pytree import Number, Tree
from jaxals.methods._parts import Part
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import Memory, State
from jaxals.sketches import System


class _Momentum(Part):
    """A velocity v. Where the family keeps a vector beside x, v has its change beside it too."""

    owns: ClassVar[tuple[str, ...]] = ("velocity", "kept_velocity")
    products: ClassVar[int] = 2

    def start(self, system: System, x: jax.Array) -> Memory:
        kept = {"kept_velocity": jnp.zeros_like(system.b)} if system.keeps_vector else {}
        return {"velocity": jnp.zeros_like(x), **kept}

    def plain(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Tree, Tree]:
        """The state after the inner step, that step w, and v."""
        after, v = self.inner.step(sketch, state), own["velocity"]
        v = (v, own["kept_velocity"]) if "kept_velocity" in own else v
        return after, sketch._step_to(after.x), v

    def pushed(self, sketch: Sketch, state: State, push: Tree, v: Tree) -> tuple[State, Memory]:
        """The state at x - push, and the entries that hold v."""
        pair = jax.tree.map(operator.sub, sketch._final_pair(state.x), push)
        entries = dict(zip(self.owns, jax.tree.leaves(v), strict=False))
        return state.replace(x=sketch._remember(pair, None)), entries


class HeavyBall(_Momentum):
    """The fixed rule."""

    beta: Number

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        after, w, v = self.plain(sketch, state, own)
        push = jax.tree.map(lambda v: jnp.asarray(self.beta, v.dtype) * v, v)
        return self.pushed(sketch, after, push, jax.tree.map(operator.add, w, push))

    def displaced(self, state: State, x: jax.Array) -> State:
        v = state.memory["velocity"] + (state.x - x)  # it follows the move that x really made
        return state.replace(x=x, memory=state.memory | {"velocity": v})


class AdaptiveMomentum(_Momentum):
    """The adaptive rule. It compares the sketched residuals of two windows of s steps each.

    "pace" holds the step within the two windows, the sums of |r|^2 over the earlier and the later
    one, the number of this pair of windows, and the running mean of their ratios.
    """

    owns: ClassVar = (*_Momentum.owns, "pace")
    products: ClassVar[int] = 2

    def start(self, system: System, x: jax.Array) -> Memory:
        return super().start(system, x) | {"pace": jnp.array([0, 0, 0, 1, 1], x.real.dtype)}

    def around(self, sketch: Sketch, state: State, own: Memory) -> tuple[State, Memory]:
        p, n = sketch.system.p, max(min(sketch.system.A.shape), sketch.system.p)
        eta, s = p / (2 * n), -(-n // p)
        step, earlier, later, rounds, ratio = own["pace"]

        size = squared(sketch.residual(state.x)).sum()
        after, w, v = self.plain(sketch, state, own)
        gap = 1 - ratio ** (1 / s)
        beta = (1 - gap) / (1 + gap)
        v = jax.tree.map(lambda v, w: beta.astype(v.dtype) * (v + w), v, w)
        after, own = self.pushed(sketch, after, jax.tree.map(lambda v: eta * v, v), v)

        earlier += jnp.where(step < s, size, 0)
        later += jnp.where(step < s, 0, size)
        falling = (later < earlier) & (earlier > float(jnp.finfo(size.dtype).tiny) ** 0.5)
        seen = jnp.where(falling, later / jnp.where(falling, earlier, 1), 1)
        weight = 1 - jnp.exp(jnp.log(rounds) ** 2 - jnp.log(rounds + 1) ** 2)
        zero = jnp.zeros_like(size)
        pace = jnp.where(
            step + 1 >= 2 * s,
            jnp.stack([zero, zero, zero, rounds + 1, ratio + weight * (seen - ratio)]),
            jnp.stack([step + 1, earlier, later, rounds, ratio]),
        )
        return after, own | {"pace": pace}
