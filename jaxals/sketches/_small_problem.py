"""The small problem that every step solves, with d = 1/rho and H = (dG + M)^-1.

    u  = H (r + dGz)
    2f = r'Hr + d z'GHMz

`z=None` stands for z = 0 and `G=None` for the identity. Where dG + M is singular, H is the
pseudo-inverse and z keeps its part in the null space, which is the limit of the formula.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from jaxals._backend.batching import largest, one_at_a_time
from jaxals._backend.cholesky import inverse_cholesky
from jaxals._backend.meshes import varying
from jaxals._tools.arithmetic import inner, squared
from jaxals.sketches._unsymmetric import Unsymmetric


def _times(G: jax.Array | None, z: jax.Array) -> jax.Array:
    return z if G is None else G @ z


class Scalar(NamedTuple):
    """The problem for p = 1. A sketch with M = 0 has no loss and leaves z as it is."""

    M: jax.Array
    dG: jax.Array
    H: jax.Array
    dGH: jax.Array

    def reachable(self, r: jax.Array) -> jax.Array:
        """r, or zero if no x can change it. A zero r keeps its derivative."""
        return jnp.where((self.M > 0) | (r == 0), r, 0)

    def multiplier(self, r: jax.Array, z: jax.Array | None, G: jax.Array | None) -> jax.Array:
        """u = H r + dGH z."""
        u = self.H.astype(r.dtype) * r
        return u if z is None else u + self.dGH.astype(r.dtype) * z

    def loss(self, r: jax.Array, z: jax.Array | None, G: jax.Array | None) -> jax.Array:
        """f."""
        total = squared(r[0]) if z is None else squared(r[0]) + self.dG * self.M * squared(z[0])
        return jnp.where(self.M > 0, self.H * total / 2, 0)


class Block(NamedTuple):
    """The problem for p > 1, with H = V diag(weights) V'; `null` marks where M V is zero."""

    M: jax.Array
    d: jax.Array
    V: jax.Array
    weights: jax.Array
    null: jax.Array

    def reachable(self, r: jax.Array) -> jax.Array:
        """r, with zeros on the zero rows."""
        return jnp.where((jnp.diagonal(self.M).real > 0) | (r == 0), r, 0)

    def multiplier(self, r: jax.Array, z: jax.Array | None, G: jax.Array | None) -> jax.Array:
        """u."""
        if z is None:
            return self.H(r, G)
        dropped = self.null & (self.weights == 0)

        def singular() -> jax.Array:
            kept = self._through(dropped, _times(G, z))
            return kept + self.H(r + self.d * _times(G, z - kept) - self.M @ kept, G)

        return lax.cond(largest(dropped), singular, lambda: self.H(r + self.d * _times(G, z), G))

    def loss(self, r: jax.Array, z: jax.Array | None, G: jax.Array | None) -> jax.Array:
        """f, without the part of r that no x can change: it would trap the greedy rules."""
        r = self.reachable(r)
        r = r - _times(G, self._through(self.null, r))
        total = inner(r, self.H(r, G))
        if z is not None:
            total += self.d.real * inner(_times(G, z), self.H(self.M @ z, G))
        return total / 2

    def H(self, v: jax.Array, G: jax.Array | None) -> jax.Array:
        """H v, differentiated through dG + M and not through its factors."""
        return lax.custom_linear_solve(
            lambda u: self.d * _times(G, u) + self.M @ u,
            v,
            solve=lambda _, v: self._through(self.weights, v),
            transpose_solve=lambda _, v: self._through(self.weights, v.conj()).conj(),
        )

    def _through(self, weights: jax.Array, v: jax.Array) -> jax.Array:
        return self.V @ (weights.astype(v.dtype) * (v @ self.V.conj()))


Problem = Scalar | Block | Unsymmetric


class Spectrum(NamedTuple):
    """M with its eigenvectors V and eigenvalues relative to G: one of these serves every rho."""

    M: jax.Array
    V: jax.Array
    values: jax.Array


def decompose(M: jax.Array, G: jax.Array | None) -> Spectrum:
    """Diagonalises M and G together.

    The rank is read from M with a unit diagonal and the eigenvalues from a square root of M, so a
    row that is merely short does not pass for a dependent one.
    """
    return Spectrum(M, *one_at_a_time(_eigenpairs)(*lax.stop_gradient((M, G))))


def _eigenpairs(M: jax.Array, G: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    p, eps = len(M), float(jnp.finfo(M.dtype).eps)
    unit, scale = _unit_diagonal(M)
    values, vectors = jnp.linalg.eigh(unit)
    real = values > (p + 8) * eps * values[-1]
    root = scale[:, None] * vectors * jnp.sqrt(jnp.where(real, values, 0)).astype(M.dtype)[None, :]
    L = None if G is None else jnp.linalg.cholesky(G)
    V, singular, _ = jnp.linalg.svd(root if L is None else solve_triangular(L, root, lower=True))
    V = V if L is None else solve_triangular(L.conj().T, V, lower=False)
    real = real[::-1] & (singular > p * eps * singular[0])
    return V, jnp.where(real, singular**2, 0)


@jax.custom_jvp
def _inverse(s: jax.Array) -> jax.Array:
    """1/s, whose derivative never forms 1/s^2: that overflows on a tiny row."""
    return 1 / s


_inverse.defjvps(lambda ds, H, s: -(ds * H) * H)


def problem(gram: jax.Array | Spectrum, G: jax.Array | None, d: jax.Array) -> Problem:
    """Sets up the small problem from M, or from its stored decomposition."""
    if isinstance(gram, Spectrum):
        return Block(gram.M, d.astype(gram.M.dtype), *_from_spectrum(gram, d))
    if gram.shape == (1, 1):
        M, dG = gram[0, 0].real, d if G is None else d * G[0, 0].real
        regular = (M > 0) | (dG > float(jnp.finfo(d.dtype).tiny) ** 0.5)
        H = jnp.where(regular, _inverse(jnp.where(regular, dG + M, 1)), 0)
        # The first form is exactly 1 for M = 0; the second keeps its digits for a large M.
        return Scalar(M, dG, H, jnp.where(M * H < 0.5, 1 - M * H, dG * H))
    return Block(gram, d.astype(gram.dtype), *_factor(*lax.stop_gradient((gram, G, d))))


def _from_spectrum(gram: Spectrum, d: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    values, d = lax.stop_gradient((gram.values, d))
    null = values == 0
    # Along a null vector H is 1/d, which would blow up the rounding in r once d is this small.
    dropped = null & (d <= float(jnp.finfo(d.dtype).eps) ** 0.5 * values[0])
    return gram.V, jnp.where(dropped, 0, 1 / jnp.where(dropped, 1, d + values)), null


def _factor(M: jax.Array, G: jax.Array | None, d: jax.Array) -> tuple[jax.Array, ...]:
    """Cholesky for a sketch that is used once, unless it is close to singular."""
    identity = jnp.eye(len(M), dtype=M.dtype)
    unit, scale = _unit_diagonal(M + d.astype(M.dtype) * (identity if G is None else G))
    W = inverse_cholesky(unit)
    sound = jnp.diagonal(W).real ** 2 < float(jnp.finfo(M.dtype).eps) ** -0.5
    factors = (
        W.conj().T * (1 / scale)[:, None],
        jnp.ones(len(M), d.dtype),
        jnp.diagonal(M).real == 0,
    )
    factors = varying(factors)
    return lax.cond(largest(~sound), lambda: _from_spectrum(decompose(M, G), d), lambda: factors)


def _unit_diagonal(M: jax.Array) -> tuple[jax.Array, jax.Array]:
    scale = jnp.sqrt(jnp.maximum(jnp.diagonal(M).real, 0)).astype(M.dtype)
    inverse = 1 / jnp.where(scale == 0, 1, scale)
    return M * inverse[:, None] * inverse[None, :], scale
