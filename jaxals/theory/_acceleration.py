"""The two constants of Nesterov's method."""

import math

import jax
import jax.numpy as jnp

from jaxals._tools.entry import entry
from jaxals._tools.pytree import Number
from jaxals.methods import ps
from jaxals.sampling import Sampler
from jaxals.sketches import System
from jaxals.theory import _coverage, _linear
from jaxals.theory._geometry import adjoint, cutoff


@entry
def acceleration(
    system: System,
    rho: Number = math.inf,
    sampler: Sampler | None = None,
    *,
    key: jax.Array | None = None,
    samples: int = 1000,
) -> tuple[jax.Array, jax.Array]:
    """mu and nu for `methods.nesterov` with this penalty and this sampler.

    With Zb = B^-1/2 A'S (dG + M)^+ S'A B^-1/2 and its mean E, mu is the least nonzero eigenvalue of
    E, and nu the largest of E^-1/2 E[Zb E^+ Zb] E^-1/2 (Gower, Hanzely, Richtarik and Stich, 2018).
    The limits, the cost, `key` and `samples` are those of `constants`.
    """
    draws = _coverage.distribution(ps(rho, sampler=sampler), system, key, samples)
    return _constants(system, draws)


@jax.jit
def _constants(system: System, draws: _coverage.Distribution) -> tuple[jax.Array, jax.Array]:
    R, D, _, gram, _ = _linear.frame(system).whitened(_linear.stack(system, draws.indices))
    HR = _linear.times_H(system, gram, draws.d, R)
    values, V = jnp.linalg.eigh(_linear.weighed_sum(draws.weights, D, HR))
    nonzero = values > cutoff(system.A) * values[-1]
    root = V * jnp.where(nonzero, jnp.where(nonzero, values, 1) ** -0.5, 0).astype(V.dtype)[None, :]
    D, HR = adjoint(root) @ D, HR @ root
    second = _linear.weighed_sum(draws.weights, D, HR @ D @ HR)
    mu = jnp.minimum(values[jnp.argmax(nonzero)], 1)
    return mu, jnp.maximum(jnp.linalg.eigvalsh(second)[-1], mu)
