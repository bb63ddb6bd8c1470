"""Conjugate gradients on many columns at once, in NumPy or under a JAX trace."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxals._solve.arrays import Array, Product, namespace, repeat

MARGIN = 4  # on an estimate of the error, as Rayleigh quotients exceed the least eigenvalue


class Descent(NamedTuple):
    """The state of CG on N x = s, where N is A, or A'A for least squares.

    Attributes:
        x, r, s, p: The iterate, b - Ax, the residual for N, and the direction.
        gamma: s'M^-1 s, for the preconditioner M.
        least, most: The extreme Rayleigh quotients of N that were met.
        steps, running: For each column, its steps and whether it needs more.
    """

    x: Array
    r: Array
    s: Array
    p: Array
    gamma: Array
    least: Array
    most: Array
    steps: Array
    running: Array


def lengths(V: Array) -> Array:
    """The norm of each column, for entries of moderate size."""
    return _dots(V, V) ** 0.5


def _dots(U: Array, V: Array) -> Array:
    return namespace(U).vecdot(U, V, axis=0).real


def conjugate_gradients(
    times: Product,
    B: Array,
    done: Callable[[Descent], Array],
    limit: Array,
    *,
    adjoint_times: Product | None = None,
    precondition: Product = lambda s: s,
) -> Descent:
    """CG from zero for a positive definite A, or with `adjoint_times` CGLS for any A.

    Both are from Hestenes and Stiefel (1952). A column stops when `done` says so, or when its
    direction has no positive curvature.
    """
    xp = namespace(B)

    def step(now: Descent) -> Descent:
        q = times(now.p)
        curvature = _dots(now.p if adjoint_times is None else q, q)
        running = now.running & (curvature > 0)
        alpha = xp.where(running, now.gamma / xp.where(running, curvature, 1), 0)
        r = now.r - alpha * q
        s = r if adjoint_times is None else adjoint_times(r)
        z = precondition(s)
        gamma, quotient = _dots(s, z), curvature / xp.where(running, _dots(now.p, now.p), 1)
        after = Descent(
            x=now.x + alpha * now.p,
            r=r,
            s=s,
            p=z + xp.where(running, gamma / xp.where(running, now.gamma, 1), 0) * now.p,
            gamma=gamma,
            least=xp.where(running, xp.minimum(now.least, quotient), now.least),
            most=xp.where(running, xp.maximum(now.most, quotient), now.most),
            steps=now.steps + running,
            running=running,
        )
        return after._replace(running=running & (gamma > 0) & ~done(after))

    s = B if adjoint_times is None else adjoint_times(B)
    z = precondition(s)
    gamma = _dots(s, z)
    zero = xp.zeros_like(gamma)
    state = Descent(0 * z, B, s, z, gamma, zero + np.inf, zero, zero.astype(int), gamma > 0)
    return repeat(lambda now: now.running.any() & (now.steps.max() < limit), step, state)


def progress(
    now: Descent, start: Array, b_size: Array, eps: float, normal: bool
) -> tuple[Array, Array]:
    """Whether start + x is backward stable, and an estimate of its relative error.

    These are the tests of LSQR (Paige and Saunders, 1982), for an A of norm 1 or more.
    """
    xp = namespace(now.x)
    norm = xp.maximum(now.most**0.5 if normal else now.most, 1)
    x_size, r_size = lengths(start + now.x), lengths(now.r)
    stable, error = r_size <= eps * (norm * x_size + b_size), r_size / now.least
    if normal:
        s_size = lengths(now.s)
        stable = stable | (s_size <= 4 * eps * norm * r_size)
        error = xp.minimum(s_size / now.least, r_size / now.least**0.5)
    return stable, MARGIN * error / xp.maximum(x_size, b_size / norm)
