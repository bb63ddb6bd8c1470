"""Several steps of size 1 at a time, through the Gram matrix K of their sketches.

Step j of a group has the residual r_j - sum_{l<j} K_jl u_l, where r is taken at the group's first
iterate. So one product gives r, a short recurrence gives every u, and one product moves x. This is
exact, and for trajectories that share their draws both products are matrix products.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._methods import Method, iteration
from jaxals._methods.state import Iterate
from jaxals._pytree import at
from jaxals.sketches import System

_GROUP = 16


def group_size(method: Method, system: System, lanes: int, steps: int) -> int:
    """How many steps to take at a time, or 0 where single steps are needed or quicker."""
    plain = method.name != "ridge" and method.bounds is None and method.average is None
    if not plain or method._has_momentum or system.p > 1 or lanes < 4 or steps < 4:
        return 0
    if system._together(jnp.zeros(2, jnp.int32)) is None:
        return 0
    return -(-steps // -(-steps // _GROUP))


def walk(
    method: Method, system: System, it: Iterate, indices: jax.Array, d: jax.Array, size: int
) -> Iterate:
    """Takes the steps in groups of `size`."""
    steps, is_als = len(d), method.name == "als"
    omega = jnp.asarray(method.relaxation, it.x.dtype)
    problems = jax.vmap(lambda i, d: iteration.small_problem(system, i, None, d))(indices, d)

    def grouped(leaf: jax.Array) -> jax.Array:
        # A padded step has H = 0, so it leaves z alone; `real` keeps it from moving x.
        return jnp.pad(leaf, (0, -steps % size)).reshape(-1, size)

    def group(it: Iterate, given: Any) -> tuple[Iterate, None]:
        indices, problems, real = given
        block = system._together(indices)
        K = system.gram(block)

        def step(j: jax.Array, carry: Any) -> Any:
            r, z, us = carry
            u = iteration.multiplier(
                system, at(problems, j), at(r, j)[None], z if is_als else None, it, None
            )
            moved = jnp.where(at(real, j), omega * u[0], 0)
            us = jnp.where(jnp.arange(size) == j, moved, us)
            return r - at(K, j).conj() * moved, u if is_als else jnp.zeros_like(u), us

        r = system.residual(block, it.point)
        _, z, us = lax.fori_loop(0, size, step, (r, it.z, jnp.zeros_like(r)))
        return it.moved_to(system.move(block, it.point, us))._replace(z=z), None

    return lax.scan(group, it, jax.tree.map(grouped, (indices, problems, jnp.ones(steps, bool))))[0]
