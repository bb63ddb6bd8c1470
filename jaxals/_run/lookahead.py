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
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxals._matrices import Dense
from jaxals._methods import Method, iteration
from jaxals._methods.state import Iterate
from jaxals._pytree import at
from jaxals.sketches import System
from jaxals.sketches._rows import Rows

_KEEP_PRODUCTS = jax.checkpoint_policies.save_only_these_names("products")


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
    method: Method, system: Any, it: Iterate, rows: jax.Array, d: jax.Array, lanes: int | None
) -> Iterate:
    """Takes the steps, in a form that has derivatives if `lanes` is None.

    With several lanes, the innermost `vmap` must be the one over them.
    """
    alone = 2 if _folds(it.x) else 4
    size, is_als = alone if lanes in (None, 1) else 8, method.name == "als"
    problems = jax.vmap(lambda i, d: iteration.small_problem(system, i, None, d))(rows, d)
    omega = jnp.full(len(d), method.relaxation, d.dtype)
    # A padded step has H = 0, so it leaves z alone, and omega = 0, so it leaves x alone.
    groups = jax.tree.map(
        lambda a: jnp.pad(a, (0, -len(a) % size)).reshape(-1, size),
        Steps(rows, system.targets[rows], problems, omega),
    )
    loop = {None: _differentiable, 1: _alone}.get(lanes, _side_by_side)
    x, z = loop(is_als, system.A.to_dense(), it.x, it.z[0], groups)
    return it._replace(x=x, z=z[None] if is_als else jnp.zeros_like(it.z))


def _folds(x: jax.Array) -> bool:
    """From JAX 0.12 a joint reduction is not vectorised, and so pays only on long rows."""
    return jax.__version_info__ >= (0, 12) and len(x) < 160


def _group(is_als: bool, R: list[jax.Array], carry: Any, steps: Steps) -> Any:
    x, z = carry
    Rx, K = _products(R, x)
    moves: list[jax.Array] = []
    for j in range(len(R)):
        now = at(steps, j)
        r = Rx[j] - now.b - sum(K[j, l] * move for l, move in enumerate(moves))
        z = now.problem.multiplier(r, z if is_als else None, None)
        moves.append(now.omega.astype(z.dtype) * z)
    return x - sum(move * a.conj() for move, a in zip(moves, R, strict=True)), z


def _alone(is_als: bool, A: jax.Array, x: jax.Array, z: jax.Array, groups: Steps) -> Any:
    def group(carry: Any, steps: Steps) -> Any:
        return _group(is_als, [at(A, i) for i in steps.row], carry, steps), None

    return lax.scan(group, (x, z), groups)[0]


def _differentiable(is_als: bool, A: jax.Array, x: jax.Array, z: jax.Array, groups: Steps) -> Any:
    """`_alone`, arranged so that reverse mode stores no row and adds no m x n array in the loop.

    The rows are read in place, again on the way back. Only their derivatives pass through copies.
    """

    @functools.partial(jax.checkpoint, policy=_KEEP_PRODUCTS, prevent_cse=False)
    def group(carry: Any, given: tuple[Steps, list[jax.Array]]) -> Any:
        steps, copies = given
        R = [_varying_as(at(A, i), copy) for i, copy in zip(steps.row, copies, strict=True)]
        return _group(is_als, R, carry, steps), None

    return lax.scan(group, (x, z), (groups, [Dense(A).read(rows) for rows in groups.row.T]))[0]


@jax.custom_jvp
def _varying_as(value: jax.Array, copy: jax.Array) -> jax.Array:
    """`value`, with the derivative of its equal `copy`."""
    return value


_varying_as.defjvp(lambda primals, tangents: (_varying_as(*primals), tangents[1]))


@jax.custom_jvp
def _products(R: list[jax.Array], x: jax.Array) -> tuple[list[Any], dict[tuple[int, int], Any]]:
    """R x and the lower triangle of K, all in one pass."""
    pairs = [(j, l) for j in range(len(R)) for l in range(j)]
    terms = [a * x for a in R], {(j, l): R[j] * R[l].conj() for j, l in pairs}
    if _folds(x):
        (flat, tree), part = jax.tree.flatten(terms), len(x) // 4
        folds = jnp.stack([sum(t[j * part : (j + 1) * part] for j in range(4)) for t in flat])
        sums = zip(folds.sum(axis=1), flat, strict=True)
        return jax.tree.unflatten(tree, [total + t[4 * part :].sum() for total, t in sums])
    zeros = jax.tree.map(lambda _: jnp.zeros((), x.dtype), terms)
    return lax.reduce(terms, zeros, lambda a, b: jax.tree.map(lax.add, a, b), (0,))


@functools.partial(_products.defjvp, symbolic_zeros=True)
def _products_jvp(primals: Any, tangents: Any) -> Any:
    (R, x), (dR, dx) = primals, tangents
    # A second derivative can bypass this rule, and JAX's own for a joint reduction fails unless
    # every term moves. This ties each row to x, and XLA folds it away.
    Rx, K = _products([jnp.where(False, x, a) for a in R], x)
    if not jnp.iscomplexobj(x):  # JAX cannot keep a complex value at a checkpoint
        Rx, K = jax.tree.map(lambda a: checkpoint_name(a, "products"), (Rx, K))

    def total(*pairs: tuple[Any, Any], conjugate: bool = False) -> Any:
        moving = [pair for pair in pairs if not any(isinstance(v, SymbolicZero) for v in pair)]
        sums = (jnp.sum(u * (v.conj() if conjugate else v)) for u, v in moving)
        return sum(sums, jnp.zeros((), x.dtype))

    dRx = [total((a, dx), (da, x)) for a, da in zip(R, dR, strict=True)]
    return (Rx, K), (
        dRx,
        {(j, l): total((dR[j], R[l]), (R[j], dR[l]), conjugate=True) for j, l in K},
    )


def _in_lanes(is_als: bool, A: jax.Array, X: jax.Array, z: jax.Array, groups: Steps) -> Any:
    """The same for many trajectories, which lie along the last axis of X, z and the problems."""

    def step(carry: Any, given: Any) -> Any:
        (r, z), (j, now, column) = carry, given
        z = now.problem.multiplier(at(r, j), z if is_als else None, None)
        move = now.omega.astype(z.dtype) * z
        return (r - column[:, None] * move[None, :], z), move

    def group(carry: Any, ahead: Any) -> Any:
        (X, z), (steps, R, columns) = carry, ahead
        given = jnp.arange(len(R), dtype=jnp.int32), steps, columns
        (_, z), U = lax.scan(step, (R @ X - steps.b[:, None], z), given)
        # One fused pass over X is quicker than XLA's product with so short an inner dimension.
        return (X - sum(R[j, :, None].conj() * U[j, None, :] for j in range(len(R))), z), None

    R = Dense(A).read(groups.row)
    return lax.scan(group, (X, z), (groups, R, jnp.einsum("gln,gjn->glj", R.conj(), R)))[0]


def _side_by_side(is_als: bool, *arguments: Any) -> Any:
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

    return loop(*arguments)
