"""Kaczmarz on dense rows, several steps at a time through their Gram matrix K = R R'.

Step j of a group has the residual r_j - sum_{l<j} K_jl u_l, where r = Rx - b is taken at the
group's first iterate. So one pass over the rows gives r and K, a short recurrence gives every u,
and a second pass moves x. This is exact. A single run gains by fetching several rows from memory
at once; trajectories that share their draws gain matrix products.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._methods import Method, iteration
from jaxals._methods.state import Iterate
from jaxals._pytree import at
from jaxals.sketches import System
from jaxals.sketches._rows import Rows


class Steps(NamedTuple):
    """For each step: its row, that row's b, its small problem, and the relaxation."""

    row: jax.Array
    b: jax.Array
    problem: Any
    omega: jax.Array


def applies(method: Method, system: System, lanes: int, steps: int) -> bool:
    """Whether these steps can be grouped, and are quicker so."""
    options = method.name == "ridge" or method.bounds is not None or method.average is not None
    if options or method._has_momentum or type(system) is not Rows or system.A.sparse:
        return False
    long_enough = lanes >= 4 or (lanes == 1 and system.A.shape[1] >= 64)
    return system.p == 1 and system.q is not None and steps >= 8 and long_enough


def walk(
    method: Method, system: Any, it: Iterate, rows: jax.Array, d: jax.Array, lanes: int
) -> Iterate:
    """Takes the steps. With several `lanes`, the innermost `vmap` must be the one over them."""
    size, is_als = 4 if lanes == 1 else 8, method.name == "als"
    problems = jax.vmap(lambda i, d: iteration.small_problem(system, i, None, d))(rows, d)
    steps = Steps(
        rows, system.targets[rows], problems, jnp.full(len(d), method.relaxation, d.dtype)
    )
    # A padded step has H = 0, so it leaves z alone, and omega = 0, so it leaves x alone.
    groups = jax.tree.map(lambda a: jnp.pad(a, (0, -len(a) % size)).reshape(-1, size), steps)
    loop = functools.partial(_alone, is_als) if lanes == 1 else _side_by_side(is_als)
    x, z = loop(system.A.to_dense(), it.x, it.z[0], groups)
    return it._replace(x=x, z=z[None] if is_als else jnp.zeros_like(it.z))


def _alone(is_als: bool, A: jax.Array, x: jax.Array, z: jax.Array, groups: Steps) -> Any:
    def group(carry: Any, steps: Steps) -> Any:
        (x, z), size = carry, len(steps.row)
        R = [at(A, steps.row[j]) for j in range(size)]
        pairs = [(j, l) for j in range(size) for l in range(j)]
        sums = _sums([a * x for a in R] + [R[j] * R[l].conj() for j, l in pairs])
        K, moves = dict(zip(pairs, sums[size:], strict=True)), []
        for j in range(size):
            now = at(steps, j)
            r = sums[j] - now.b - sum(K[j, l] * move for l, move in enumerate(moves))
            z = now.problem.multiplier(r, z if is_als else None, None)
            moves.append(now.omega.astype(z.dtype) * z)
        return (x - sum(move * a.conj() for move, a in zip(moves, R, strict=True)), z), None

    return lax.scan(group, (x, z), groups)[0]


def _sums(vectors: list[jax.Array]) -> Any:
    """The sum of each vector, all in one pass."""
    zeros = [jnp.zeros((), vectors[0].dtype)] * len(vectors)
    return lax.reduce(vectors, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))


def _in_lanes(is_als: bool, A: jax.Array, X: jax.Array, z: jax.Array, groups: Steps) -> Any:
    """The same for many trajectories, which lie along the last axis of X, z and the problems."""

    def step(carry: Any, given: Any) -> Any:
        (r, z), (j, now, column) = carry, given
        z = now.problem.multiplier(at(r, j), z if is_als else None, None)
        move = now.omega.astype(z.dtype) * z
        return (r - column[:, None] * move[None, :], z), move

    def group(carry: Any, steps: Steps) -> Any:
        X, z = carry
        R = A.at[steps.row].get(mode="promise_in_bounds", wrap_negative_indices=False)
        given = jnp.arange(len(R), dtype=jnp.int32), steps, R.conj() @ R.T
        (_, z), U = lax.scan(step, (R @ X - steps.b[:, None], z), given)
        # One fused pass over X is quicker than XLA's product with so short an inner dimension.
        return (X - sum(R[j, :, None].conj() * U[j, None, :] for j in range(len(R))), z), None

    return lax.scan(group, (X, z), groups)[0]


@functools.cache
def _side_by_side(is_als: bool) -> Any:
    """`_alone`, which `vmap` turns into `_in_lanes`: by itself it would put the lanes first."""
    loop = jax.custom_batching.custom_vmap(lambda *arguments: _alone(is_als, *arguments))

    @loop.def_vmap
    def batched(size: int, moving: Any, *arguments: Any) -> Any:
        if moving[0] or moving[3].row or moving[3].b:
            axes = jax.tree.map(lambda moves: 0 if moves else None, tuple(moving))
            return jax.vmap(functools.partial(_alone, is_als), axes)(*arguments), (True, True)
        A, X, z, groups = jax.tree.map(
            lambda a, moves: jnp.moveaxis(a, 0, -1) if moves else a, list(arguments), list(moving)
        )
        X = X if moving[1] else jnp.repeat(X[:, None], size, axis=1)
        X, z = _in_lanes(is_als, A, X, jnp.broadcast_to(z, (size,)), groups)
        return (X.T, z), (True, True)

    return loop
