"""A step as matrices, read from a family's own `residual`, `gram` and `move`.

With B = L L' and G = C C', the coordinates y = L'(x - x*) and w = C'z make both norms Euclidean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxals._backend.meshes import varying
from jaxals.sketches import System
from jaxals.theory._geometry import adjoint, cutoff, is_euclidean, root_of_B, tabulated


class Parts(NamedTuple):
    """One sketch, or a stack of them.

    Attributes:
        R: S'A, of shape (p, n).
        D: B^-1 A'S, of shape (n, p).
        M: S'A B^-1 A'S.
        gram: M as the family stores it for its small problem.
        r: The sketched residual at the point that was given.
    """

    R: jax.Array
    D: jax.Array
    M: jax.Array
    gram: Any
    r: jax.Array


def point(system: System, x: jax.Array) -> Any:
    """x as `residual` and `move` take it: with the vector that some families keep beside x."""
    kept = system.kept_at(x)
    return x if kept is None else (x, kept)


def parts(system: System, index: Any, x: jax.Array | None = None) -> Parts:
    """Reads one sketch."""
    sketch, origin = system.select(index), jnp.zeros(system.A.shape[1], system.b.dtype)
    x = varying(origin if x is None else x, system)
    r, pull = jax.vjp(lambda x: system.residual(sketch, point(system, x)), x)

    def direction(u: jax.Array) -> jax.Array:
        return jax.tree.leaves(system.move(sketch, point(system, origin), -u))[0]

    R = tabulated(lambda v: pull(varying(v, r))[0], system.p, x.dtype).T
    M = system.gram(sketch).astype(x.dtype)
    D = tabulated(direction, system.p, x.dtype)
    return Parts(R, D, M, system.stored_gram(index, sketch), r)


def stack(system: System, indices: Any, x: jax.Array | None = None) -> Parts:
    """Reads several sketches one after another, since each may need as much memory as A."""
    return lax.map(lambda index: parts(system, index, x), indices)


def multipliers(
    system: System, gram: Any, d: jax.Array, r: jax.Array, z: jax.Array | None = None
) -> jax.Array:
    """H(r + dGz) for each column, by the code of a step, so a singular M is treated alike."""
    problem = system.small_problem(gram, d)
    return jax.vmap(lambda r, z: problem.multiplier(problem.reachable(r), z, system.G), 1, 1)(r, z)


def times_H(system: System, grams: Any, d: jax.Array, stacked: jax.Array) -> jax.Array:
    """H_i times the i-th matrix of a stack."""
    return jax.vmap(lambda gram, matrix: multipliers(system, gram, d, matrix))(grams, stacked)


def dual_metric(system: System) -> jax.Array:
    """The matrix that measures z: G, unless the family has rescaled z."""
    return tabulated(system.apply_G, system.p, system.b.dtype)


def weighed_sum(weights: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """The sum of weights[i] left[i] right[i], as one product."""
    return jnp.einsum("qap,qpb->ab", left * weights.astype(left.dtype)[:, None, None], right)


class Frame(NamedTuple):
    """The whitened coordinates. L is None for B = I; P projects on the range of L^-1 A'."""

    L: jax.Array | None
    C: jax.Array
    P: jax.Array

    def error(self, e: jax.Array) -> jax.Array:
        """y, from x - x*."""
        return self.P @ (e if self.L is None else adjoint(self.L) @ e)

    def whitened(self, sketches: Parts) -> Parts:
        """The stack with R and D acting on y."""
        if self.L is None:
            return sketches
        R = _divided(sketches.R.reshape(-1, len(self.L)), self.L).reshape(sketches.R.shape)
        # Where B is singular, x also moves in its null space, which P discards.
        return sketches._replace(R=R, D=self.P @ adjoint(self.L) @ sketches.D)

    @property
    def to_z(self) -> jax.Array:
        """The matrix that gives z from w."""
        return _divided(jnp.eye(len(self.C), dtype=self.C.dtype), self.C)

    def on_w(self, maps: jax.Array, weights: jax.Array) -> jax.Array:
        """The mean of a stack of maps of z, as a map of w."""
        return adjoint(self.C) @ jnp.tensordot(weights.astype(maps.dtype), maps, 1) @ self.to_z


def _divided(rows: jax.Array, L: jax.Array) -> jax.Array:
    """rows L'^-1."""
    return adjoint(solve_triangular(L, adjoint(rows), lower=True))


def frame(system: System) -> Frame:
    """Sets up the whitened coordinates."""
    A, L = system.A.to_dense(), None if is_euclidean(system) else root_of_B(system)
    A = A if L is None else _divided(A, L)
    # Scaled alike, so that a row that is merely short does not pass for a dependent one.
    top = lax.stop_gradient(abs(A).max(axis=1, keepdims=True))
    A = A / jnp.where(top > 0, top, 1).astype(A.dtype)
    P = jnp.linalg.pinv(A, rtol=cutoff(A)) @ A
    P = 3 * P @ P - 2 * P @ P @ P  # pinv leaves P a projector only to within eps cond(A)
    return Frame(L, jnp.linalg.cholesky(dual_metric(system)), (P + adjoint(P)) / 2)
