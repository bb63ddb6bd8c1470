"""Momentum. With w the plain step, so that x+ = x - w without it:

    fixed:     x+ = x - w - beta v,   v+ = w + beta v        (the heavy ball: v = x_previous - x)
    adaptive:  v+ = beta (v + w),     x+ = x - w - eta v+    (eta = p / 2n)

The adaptive rule is that of Kaczmarz++ and CD++ (Derezinski, Needell, Rebrova and Yang). It sets
beta from how fast the sketched residuals have been falling.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxals._methods.state import Iterate
from jaxals._tools.arithmetic import squared
from jaxals.sketches import System


def start(it: Iterate, adaptive: bool) -> Iterate:
    """Adds a velocity of zero."""
    it = _with_velocity(it, jax.tree.map(jnp.zeros_like, it.point))
    return it.remembering(pace=jnp.array([0, 0, 0, 1, 1], it.x.real.dtype)) if adaptive else it


def fixed(it: Iterate, w: Any, beta: jax.Array) -> Iterate:
    """Adds the heavy ball's push to an iterate that has taken its plain step."""
    push = jax.tree.map(lambda v: beta.astype(v.dtype) * v, _velocity(it))
    it = it.moved_to(jax.tree.map(jnp.subtract, it.point, push))
    return _with_velocity(it, jax.tree.map(jnp.add, w, push))


def adaptive(it: Iterate, w: Any, r: jax.Array, system: System) -> Iterate:
    """Adds the adaptive push to an iterate that has taken its plain step."""
    eta, s = _constants(system)
    step, earlier, later, rounds, ratio = it.memory["pace"]

    gap = 1 - ratio ** (1 / s)
    beta = (1 - gap) / (1 + gap)
    v = jax.tree.map(lambda v, w: beta.astype(v.dtype) * (v + w), _velocity(it), w)
    it = _with_velocity(it.moved_to(jax.tree.map(lambda x, v: x - eta * v, it.point, v)), v)

    size = squared(r).sum()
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
    return it.remembering(pace=pace)


def held(it: Iterate, gap: jax.Array, system: System) -> Iterate:
    """Holds the adaptive rule at beta = (1 - gap) / (1 + gap), in a window that never ends."""
    ratio = jnp.maximum((1 - gap) ** _constants(system)[1], jnp.finfo(gap.dtype).tiny)
    return it.remembering(pace=jnp.append(jnp.array([-jnp.inf, 0, 0, 1], gap.dtype), ratio))


def _constants(system: System) -> tuple[float, int]:
    """eta, and the steps s in one window."""
    n = max(min(system.A.shape), system.p)
    return system.p / (2 * n), -(-n // system.p)


def _velocity(it: Iterate) -> Any:
    v = it.memory["velocity"]
    return (v, it.memory["kept_velocity"]) if "kept" in it.memory else v


def _with_velocity(it: Iterate, v: Any) -> Iterate:
    if "kept" in it.memory:
        return it.remembering(velocity=v[0], kept_velocity=v[1])
    return it.remembering(velocity=v)
