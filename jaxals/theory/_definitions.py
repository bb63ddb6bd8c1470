"""The paper's definitions: H, Z, F and W, their means, the losses and the Lyapunov function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.arithmetic import inner, safe_sqrt, squared
from jaxals._tools.entry import entry
from jaxals.methods._method import Method
from jaxals.sketches import System
from jaxals.theory import _coverage, _linear
from jaxals.theory._geometry import cutoff, tabulated
from jaxals.theory._solution import solution


class Matrices(NamedTuple):
    """Definition 1 for one sketch, with d = 1/rho and M = S'A B^-1 A'S.

    Attributes:
        H: (dG + M)^-1, of shape (p, p), as the step applies it: it is zero on a zero row.
        Z: A'S H S'A, of shape (n, n).
        F: (dB + A'S G^-1 S'A)^-1, of shape (n, n).
        W: S'A F A'S, of shape (p, p).
    """

    H: jax.Array
    Z: jax.Array
    F: jax.Array
    W: jax.Array


class Expectations(NamedTuple):
    """E[Z] and E[W], with the standard error of each entry, which is zero for a finite family."""

    Z: jax.Array
    W: jax.Array
    Z_stderr: jax.Array
    W_stderr: jax.Array


@entry
def matrices(method: Method, system: System, index: Any) -> Matrices:
    """H, Z, F and W of one sketch at the method's first penalty.

    A singular matrix gets its pseudo-inverse. For `refinement`, H and W act on its rescaled z.

    Args:
        method: From `sp`, `ps` or `als`.
        system: From `jaxals.sketches`.
        index: The sketch, as `info.index` reports it.
    """
    _coverage.check(method, system)
    _coverage.check_size(system, 1)
    return _matrices(system, _index(system, index), _coverage.first_d(method, system))


@jax.jit
def _matrices(system: System, index: Any, d: jax.Array) -> Matrices:
    one, dtype = _linear.parts(system, index), system.b.dtype
    B = tabulated(system.apply_B, system.A.shape[1], dtype)
    H = _linear.multipliers(system, one.gram, d, jnp.eye(system.p, dtype=dtype))
    pulled = one.R if system.G is None else jnp.linalg.solve(system.G, one.R)
    F = jnp.linalg.pinv(d.astype(dtype) * B + B @ one.D @ pulled, rtol=cutoff(B))
    left, right, W = _factors(system, one, d)
    return Matrices(H, left @ right, F, W)


def _factors(system: System, one: _linear.Parts, d: jax.Array) -> tuple[jax.Array, ...]:
    """A'S and H S'A, whose product is Z, and W = GHM."""
    HR, HM = (_linear.multipliers(system, one.gram, d, a) for a in (one.R, one.M))
    return jax.vmap(system.apply_B, 1, 1)(one.D), HR, _linear.dual_metric(system) @ HM


@entry
def expectations(
    method: Method, system: System, *, key: Any = None, samples: int = 1000
) -> Expectations:
    """E[Z] and E[W] under the method's sampler, at its first penalty.

    They are exact for a finite family; under `greedy` and `capped` they are the uniform means,
    which Lemmas 10 and 11 use. A family that draws fresh sketches needs `key`, and gets the mean
    of `samples` draws.
    """
    return _expectations(system, _coverage.distribution(method, system, key, samples))


@jax.jit
def _expectations(system: System, draws: _coverage.Distribution) -> Expectations:
    left, right, Ws = lax.map(
        lambda i: _factors(system, _linear.parts(system, i), draws.d), draws.indices
    )
    Z = _linear.weighed_sum(draws.weights, left, right)
    W = jnp.tensordot(draws.weights.astype(Ws.dtype), Ws, 1)
    if system.q is not None:
        return Expectations(Z, W, jnp.zeros_like(Z.real), jnp.zeros_like(W.real))

    @jax.checkpoint
    def add(total: jax.Array, pair: Any) -> tuple[jax.Array, None]:
        return total + squared(pair[0] @ pair[1] - Z), None

    spreads = lax.scan(add, jnp.zeros_like(Z.real), (left, right))[0], squared(Ws - W[None]).sum(0)
    return Expectations(Z, W, *(safe_sqrt(s / len(Ws) / (len(Ws) - 1)) for s in spreads))


@entry
def loss(method: Method, system: System, index: Any, x: Any, z: Any = None) -> jax.Array:
    """f_S = |x - x*|_Z^2 / 2 + |z|_W^2 / (2 rho) of one sketch, at the first penalty.

    It is worked out from S'(Ax - b), so it needs no x*, and costs about one step. `index` is the
    sketch as `info.index` reports it, and `z=None` is zero.
    """
    _coverage.check(method, system)
    one = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], _index(system, index))
    d = _coverage.first_d(method, system)
    draws = _coverage.Distribution(one, jnp.ones(1, d.dtype), d)
    return _mean_loss(system, draws, *_iterate(system, x, z))


@entry
def objective(
    method: Method, system: System, x: Any, z: Any = None, *, key: Any = None, samples: int = 1000
) -> jax.Array:
    """f = E[f_S]: the augmented stochastic reformulation (eq. 24), or without z the penalty one.

    The mean is that of `expectations`, but no n x n matrix is formed, so any size will do.
    """
    draws = _coverage.distribution(method, system, key, samples, dense=False)
    return _mean_loss(system, draws, *_iterate(system, x, z))


@jax.jit
def _mean_loss(
    system: System, draws: _coverage.Distribution, x: jax.Array, z: jax.Array | None
) -> jax.Array:
    point = _linear.point(system, x)

    def one(index: Any) -> jax.Array:
        sketch = system.select(index)
        problem = system.small_problem(system.stored_gram(index, sketch), draws.d)
        return system.sketched_loss(problem, system.residual(sketch, point), z)

    return draws.weights @ lax.map(jax.checkpoint(one), draws.indices)


@entry
def lyapunov(
    method: Method, system: System, x: Any, z: Any = None, *, x_star: Any = None
) -> jax.Array:
    """V = |x - x*|_B^2 + |z|_G^2 / rho (eq. 25), at the first penalty.

    `x_star=None` is the solution nearest x, which is the same for every iterate of a run. To
    record V along a run, use `metrics.lyapunov`.
    """
    _coverage.check(method, system)
    x, z = _iterate(system, x, z)
    x_star = solution(system, x) if x_star is None else x_star
    e = x - checks.vector("x_star", x_star, len(x), x.dtype, "the shape of x")
    dual = 0 if z is None else _coverage.first_d(method, system) * inner(z, system.apply_G(z))
    return inner(e, system.apply_B(e)) + dual


def _iterate(system: System, x: Any, z: Any) -> tuple[jax.Array, jax.Array | None]:
    dtype = system.b.dtype
    x = checks.vector("x", x, system.A.shape[1], dtype, "one entry for each column of A")
    return x, None if z is None else checks.vector("z", z, system.p, dtype, "the sketch size p")


def _index(system: System, index: Any) -> Any:
    """Checks an index: JAX would clamp one that is out of range."""
    if system.q is not None:
        if not is_traced(index) and checks.integer("index", index, least=0) >= system.q:
            raise ValueError(f"index must be below {system.q}, the number of sketches, got {index}")
        return jnp.asarray(index, jnp.int32)

    def like(wanted: Any, given: Any) -> jax.Array:
        if np.shape(given) != wanted.shape:
            raise ValueError(
                f"index must be what this family draws, of shape {wanted.shape}, as in "
                f"info.index; got shape {np.shape(given)}"
            )
        return jnp.asarray(given, wanted.dtype)

    return jax.tree.map(like, jax.eval_shape(system.draw, jax.random.key(0)), index)
