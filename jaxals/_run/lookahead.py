"""Kaczmarz on dense rows, several steps at a time through their Gram matrix K = R R'.

Step j of a group has the residual r_j - sum_{l<j} K_jl u_l, where r = Rx - b is taken at the
group's first iterate. So one pass over the rows gives r and K, a short recurrence gives every u,
and a second pass moves x. This is exact. A single run gains by fetching several rows from memory
at once; trajectories that share their draws gain matrix products.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._matrices import Dense
from jaxals._methods import Method, iteration
from jaxals._tools.derivatives import differentiated_as
from jaxals._tools.pytree import at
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


def grouped(method: Method, system: Any, rows: jax.Array, d: jax.Array, lanes: int) -> Steps:
    """The steps, as arrays with one row for each group."""
    size = 8 if lanes > 1 else 2 if _folds(system.A.shape[1]) else 4
    problems = jax.vmap(lambda i, d: iteration.small_problem(system, i, None, d))(rows, d)
    omega = jnp.full(len(d), method.relaxation, d.dtype)
    steps = Steps(rows, system.targets[rows], problems, omega)

    def padded(a: jax.Array, value: int = 0) -> jax.Array:
        return jnp.pad(a, (0, -len(a) % size), constant_values=value).reshape(-1, size)

    # With H = 0 and dGH = 1 a padded step leaves z alone, and with omega = 0 it leaves x alone.
    groups = jax.tree.map(padded, steps)
    return groups._replace(problem=groups.problem._replace(dGH=padded(steps.problem.dGH, 1)))


def _folds(n: int) -> bool:
    """From JAX 0.12 a joint reduction is not vectorised, and so pays only on long rows."""
    return jax.__version_info__ >= (0, 12) and n < 160


def alone(is_als: bool, A: jax.Array, x: jax.Array, z: jax.Array, groups: Steps) -> Any:
    """One trajectory. Returns the last (x, z), and the (r, z) of every step."""

    def step(z: jax.Array, r: jax.Array, now: Steps) -> Any:
        z = now.problem.multiplier(r, z if is_als else None, None)
        return z, now.omega.astype(z.dtype) * z, (r, z)

    def take(read: Any, carry: Any, rows: jax.Array, steps: Steps) -> Any:
        return group(step, [read(row) for row in rows], carry, steps.b, steps)[:2]

    return scan_rows(take, A, (x, z), groups.row, groups)


def scan_rows(body: Callable[..., Any], A: jax.Array, carry: Any, rows: Any, given: Any) -> Any:
    """`lax.scan` of body(read, carry, rows, given), in which read(row) is that row of A.

    Rows are read in place. Derivatives copy them first, or each read would add an m x n cotangent.
    """

    def scan(read: Any, carry: Any, rows: Any, given: Any) -> Any:
        return lax.scan(lambda carry, now: body(read, carry, *now), carry, (rows, given))

    def copied(A: jax.Array, carry: Any, rows: jax.Array, given: Any) -> Any:
        return scan(lambda row: row, carry, Dense(A).read(rows), given)

    loop = differentiated_as(copied, lambda A, *rest: scan(functools.partial(at, A), *rest))
    # JAX drops a custom derivative when it splits an enclosing loop, but not inside a checkpoint.
    return jax.checkpoint(loop, prevent_cse=False)(A, carry, rows, given)


def group(
    step: Callable[..., Any],
    R: list[jax.Array],
    carry: tuple[jax.Array, jax.Array],
    b: jax.Array | None,
    given: Any,
    ahead: Any = None,
) -> Any:
    """For each row a: z, move, note = step(z, a x - b, given), then x -= move a'.

    Returns (x, z), the notes, and the sum of `ahead`, a vector that is read along with the rows.
    """
    x, z = carry
    Rx, K, total = _products(R, x, ahead)
    moves: list[jax.Array] = []
    notes = []
    for j in range(len(R)):
        r = Rx[j] if b is None else Rx[j] - b[j]
        z, move, note = step(z, r - sum(K[j, l] * m for l, m in enumerate(moves)), at(given, j))
        moves.append(move)
        notes.append(note)
    x -= sum(move * a.conj() for move, a in zip(moves, R, strict=True))
    return (x, z), jax.tree.map(lambda *each: jnp.stack(each), *notes), total


def _terms(R: list[jax.Array], x: jax.Array, ahead: Any) -> Any:
    """What sums to R x, to the lower triangle of K, and to the sum of `ahead`."""
    pairs = [(j, l) for j in range(len(R)) for l in range(j)]
    return [a * x for a in R], {(j, l): R[j] * R[l].conj() for j, l in pairs}, ahead


def _in_one_pass(R: list[jax.Array], x: jax.Array, ahead: Any) -> Any:
    # A higher derivative can reach this, and JAX's rule for a joint reduction fails unless every
    # term moves. This ties each row to x, and XLA folds it away.
    R, ahead = jax.tree.map(lambda a: jnp.where(False, x, a), (R, ahead))
    terms = _terms(R, x, ahead)
    if _folds(len(x)):
        (flat, tree), part = jax.tree.flatten(terms), len(x) // 4
        folds = jnp.stack([sum(t[j * part : (j + 1) * part] for j in range(4)) for t in flat])
        sums = zip(folds.sum(axis=1), flat, strict=True)
        return jax.tree.unflatten(tree, [total + t[4 * part :].sum() for total, t in sums])
    zeros = jax.tree.map(lambda _: jnp.zeros((), x.dtype), terms)
    return lax.reduce(terms, zeros, lambda a, b: jax.tree.map(lax.add, a, b), (0,))


_products = differentiated_as(lambda *given: jax.tree.map(jnp.sum, _terms(*given)), _in_one_pass)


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


def side_by_side(is_als: bool, *arguments: Any) -> Any:
    """The last (x, z) of `alone`, for an innermost `vmap` over lanes that share their rows.

    That `vmap` turns it into `_in_lanes`: by itself it would put the lanes first.
    """

    def one(*arguments: Any) -> Any:
        return alone(is_als, *arguments)[0]

    loop = jax.custom_batching.custom_vmap(one)

    @loop.def_vmap
    def batched(size: int, moving: Any, *arguments: Any) -> Any:
        if moving[0] or moving[3].row or moving[3].b:
            axes = jax.tree.map(lambda moves: 0 if moves else None, tuple(moving))
            return jax.vmap(one, axes)(*arguments), (True, True)
        A, X, z, groups = jax.tree.map(
            lambda a, moves: jnp.moveaxis(a, 0, -1) if moves else a, list(arguments), list(moving)
        )
        X = X if moving[1] else jnp.repeat(X[:, None], size, axis=1)
        X, z = _in_lanes(is_als, A, X, jnp.broadcast_to(z, (size,)), groups)
        return (X.T, z), (True, True)

    return loop(*arguments)
