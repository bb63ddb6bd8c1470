"""The constants of the convergence theorems, and the assumptions behind them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._backend.tracing import is_traced
from jaxals._tools.entry import entry
from jaxals.methods._method import Method
from jaxals.sampling import uniform
from jaxals.sampling._independent import Convenient, SquaredNorm
from jaxals.sketches import System
from jaxals.theory import _coverage, _linear
from jaxals.theory._geometry import cutoff


class Constants(NamedTuple):
    """The constants of the theorems, with Zb = B^-1/2 Z B^-1/2 and Wb = G^-1/2 W G^-1/2.

    Attributes:
        mu: The lesser of `mu_min` and the smallest nonzero eigenvalue of E[Wb].
        eta: The largest eigenvalue of E[Zb] and E[Wb].
        sigma: The largest |Y|_2^2 of a sketch that can be drawn; Y = B^-1/2 A'S G^-1/2.
        mu_min: The smallest eigenvalue of E[Zb] on the range of B^-1/2 A'. It is the smallest
            nonzero one, or 0 if the sketches miss a part of A.
        mu0: The smallest eigenvalue of B^-1/2 E[A'S H G H S'A] B^-1/2.
        rate: The theorems' factor for one step: 1 - mu for ALS, 1 - mu_min - mu0/rho for PS, and
            1 - mu_min for SP, and for PS under a greedy or capped rule.
        eta_max: The largest eigenvalue of E[Zb].
        sharp_rate: For PS under independent draws, 1 - l+(E[2Zb - Zb^2]); otherwise `rate`.
        mu_c: The lower bound on mu of the convenient rule (Lemma 9); None for other rules.
        mu_g: The mu of the greedy and capped rules (Lemmas 10 and 11); None for other rules.
    """

    mu: jax.Array
    eta: jax.Array
    sigma: jax.Array
    mu_min: jax.Array
    mu0: jax.Array
    rate: jax.Array
    eta_max: jax.Array
    sharp_rate: jax.Array
    mu_c: jax.Array | None
    mu_g: jax.Array | None


class Assumptions(NamedTuple):
    """Whether Assumptions 1 and 2 hold. It is true if nothing fails.

    Attributes:
        first: Assumption 1, on the sampler's distribution.
        second: Assumption 2, on all the sketches alike; None for a family with no end.
        failures: A sentence for each part that fails.
    """

    first: bool
    second: bool | None
    failures: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.failures


@entry
def constants(method: Method, system: System, *, key: Any = None, samples: int = 1000) -> Constants:
    """The constants of Theorems 1 to 3, at the method's first penalty.

    The means are those of `expectations`, so a family that draws fresh sketches needs `key` and
    gets estimates. The cost is O(qpn^2 + mn^2 + n^3). The theorems have no relaxation: one other
    than 1 is refused, or makes the rates infinite if it is traced.
    """
    draws = _coverage.distribution(method, system, key, samples)
    plain, greedy = method.relaxation == 1, _coverage.is_greedy(method)
    _coverage.require(
        plain,
        "method has a relaxation, which the theorems do not cover; use theory.exact_rate or "
        "theory.expected_error",
    )
    found = _spectra(system, draws)
    mu = jnp.minimum(found.mu_min, found.mu_dual)
    gap = sharp = mu if _coverage.has(method, "z") else found.mu_min
    if _coverage.has(method, "rho") and not (_coverage.has(method, "z") or greedy):
        gap, sharp = gap + draws.d * found.mu0, found.sharp
    rate, sharp_rate = (jnp.where(plain, jnp.maximum(1 - g, 0), jnp.inf) for g in (gap, sharp))
    convenient = isinstance(method.sampler, Convenient) or (
        isinstance(method.sampler, SquaredNorm) and not _coverage.has(method, "rho")
    )
    return Constants(
        mu=mu,
        eta=jnp.maximum(found.eta_max, found.eta_dual),
        sigma=found.sigma,
        mu_min=found.mu_min,
        mu0=found.mu0,
        rate=rate,
        eta_max=found.eta_max,
        sharp_rate=sharp_rate,
        mu_c=found.mu_c if convenient else None,
        mu_g=mu if greedy else None,
    )


@entry
def assumptions(
    method: Method, system: System, *, key: Any = None, samples: int = 1000
) -> Assumptions:
    """Checks Assumptions 1 and 2, up to rounding, and says which part fails.

    Each has two parts: the sketches see all of A, Null(E[Z]) = Null(A); and E[W] is positive
    definite. The arguments are those of `constants`. It cannot be traced.
    """
    distributions = [_coverage.distribution(method, system, key, samples)]
    if system.q is not None:
        alike = method.replace(sampler=uniform())
        distributions.append(_coverage.distribution(alike, system, key, samples))
    verdicts, failures = [], []
    for number, draws in enumerate(distributions, 1):
        found = _spectra(system, draws)
        if is_traced(found):
            raise TypeError("theory.assumptions returns words; call it outside jit, vmap and grad")
        Z, W = ("E[Z]", "E[W]") if number == 1 else ("the sum of all Z", "the sum of all W")
        sees_all, definite = bool(found.mu_min > 0), bool(found.dual_definite)
        verdicts.append(sees_all and definite)
        if not sees_all:
            failures.append(
                f"Assumption {number}: {Z} has a larger null space than A, so a part of the error "
                "in x is never reduced"
            )
        if not definite:
            failures.append(
                f"Assumption {number}: {W} is singular, so under ALS a part of z0 is never reduced"
            )
    return Assumptions(verdicts[0], None if system.q is None else verdicts[1], tuple(failures))


class _Spectra(NamedTuple):
    mu_min: jax.Array
    eta_max: jax.Array
    mu_dual: jax.Array
    eta_dual: jax.Array
    dual_definite: jax.Array
    mu0: jax.Array
    sharp: jax.Array
    sigma: jax.Array
    mu_c: jax.Array


@jax.jit
def _spectra(system: System, draws: _coverage.Distribution) -> _Spectra:
    frame, weights, d = _linear.frame(system), draws.weights, draws.d
    R, D, M, gram, _ = frame.whitened(_linear.stack(system, draws.indices))
    G = jnp.eye(system.p, dtype=M.dtype) if system.G is None else system.G
    times_H = functools.partial(_linear.times_H, system, gram, d)
    rounding = cutoff(system.A)

    def values(mean: jax.Array) -> jax.Array:
        found = jnp.linalg.eigvalsh(mean)
        return jnp.where(found > rounding * found[-1], found, 0)

    def least_on_range(mean: jax.Array) -> jax.Array:
        # Off the range the eigenvalues are 0. Raising them to twice the mean hides them.
        filling = jnp.trace(mean) / jnp.maximum(jnp.trace(frame.P).real, 1).astype(mean.dtype)
        return values(mean + 2 * filling * (jnp.eye(len(mean), dtype=mean.dtype) - frame.P))[0]

    def least_nonzero(found: jax.Array) -> jax.Array:
        return found[jnp.argmax(found > 0)]

    HR, ones = times_H(R), jnp.ones_like(weights)
    Zb, second = (_linear.weighed_sum(weights, D, a) for a in (HR, times_H(G @ HR)))
    dual = values(frame.on_w(times_H(M), weights))
    G_inverse = jnp.linalg.inv(G)
    YY = frame.on_w(G_inverse @ M, ones)
    sizes = jnp.linalg.eigvalsh(frame.C.conj().T @ G_inverse @ M @ frame.to_z)[:, -1]
    least = least_on_range(_linear.weighed_sum(ones, D, G_inverse @ R))
    total = len(weights) * d + jnp.trace(YY).real
    return _Spectra(
        mu_min=least_on_range(Zb),
        eta_max=values(Zb)[-1],
        mu_dual=least_nonzero(dual),
        eta_dual=dual[-1],
        dual_definite=dual[0] > 0,
        mu0=values(second)[0],
        sharp=least_on_range(Zb + d.astype(Zb.dtype) * second),
        sigma=jnp.where(weights > 0, sizes, 0).max(),
        mu_c=jnp.minimum(least, least_nonzero(values(YY))) / jnp.where(total > 0, total, 1),
    )
