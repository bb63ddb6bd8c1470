"""The second moment of the state: its exact course, and its asymptotic rate.

The state is s = (y, w, 1): the whitened error, the whitened z of ALS, and a constant that carries
whatever residual x* leaves. Sketch i has the multiplier u = V_i s, and gives s+ = Ks + U_i u, where
K keeps all but w. So, with E = sum p_i U_i V_i, the moment X = E[s s'] obeys

    X+ = KXK + EXK + KXE' + sum p_i U_i (V_i X V_i') U_i'
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._backend.callback import call_on_host
from jaxals._backend.tracing import own_settings
from jaxals._tools import checks
from jaxals._tools.arithmetic import inner
from jaxals._tools.entry import entry
from jaxals._tools.loops import checkpointed_scan
from jaxals.methods import _rho
from jaxals.methods._method import Method, clocks
from jaxals.methods._state import State
from jaxals.sketches import System
from jaxals.theory import _any_update, _coverage, _linear, _perron
from jaxals.theory._geometry import adjoint
from jaxals.theory._solution import solution


class _Step(NamedTuple):
    """The recursion at one penalty; `kept` is the diagonal of K."""

    kept: jax.Array
    U: jax.Array
    V: jax.Array
    weights: jax.Array

    def __call__(self, X: jax.Array) -> jax.Array:
        VX = self.V @ X
        back = (VX @ adjoint(self.V)) @ adjoint(self.U)
        # Half of X+ in one product. Adding the adjoint also keeps X Hermitian despite rounding.
        half = _linear.weighed_sum(self.weights, self.U, VX * self.kept[None, None, :] + back / 2)
        half += self.kept[:, None] * X * self.kept[None, :] / 2
        return half + adjoint(half)


def _step(
    method: Method, system: System, frame: _linear.Frame, sketches: _linear.Parts, d: jax.Array
) -> _Step:
    (q, p, n), dtype = sketches.R.shape, sketches.R.dtype
    dual = p if _coverage.has(method, "z") else 0
    r = jnp.concatenate([sketches.R, jnp.zeros((q, p, dual), dtype), sketches.r[..., None]], 2)
    z = jnp.pad(frame.to_z, ((0, 0), (n, 1))) if dual else None
    V = jax.vmap(lambda gram, r: _linear.multipliers(system, gram, d, r, z))(sketches.gram, r)
    to_w = jnp.broadcast_to(jnp.pad(adjoint(frame.C)[:dual], ((0, 1), (0, 0))), (q, dual + 1, p))
    U = jnp.concatenate([-jnp.asarray(method.relaxation, dtype) * sketches.D, to_w], 1)
    kept = jnp.ones(n + dual + 1, dtype).at[n : n + dual].set(0)
    return _Step(kept, U, V, _coverage.chances(method, system, d))


def _check(method: Method, system: System) -> None:
    _coverage.check(method, system, any_update=True)
    _coverage.chances(method, system, _coverage.first_d(method, system))
    _coverage.check_size(system, system.q or 1)


@entry
def expected_error(
    method: Method, system: System, steps: int, x0: Any = None, *, z0: Any = None
) -> jax.Array:
    """The exact mean of |x_k - x*|_B^2 at steps k = 0..steps, with x* = `solution(system, x0)`.

    It covers any c, schedule and relaxation, and inconsistent data, where it shows the error's
    floor. It is differentiable in those, in rho and in the sampling weights. With N = n + p, a step
    costs 4qpN^2 operations, and reverse mode stores at most about max(64, 3 steps^(1/3)) matrices
    of N x N.

    Any other update that is linear in x, z and its memory is read from its own `step`, and so is
    fixed momentum. With N real numbers in those, that needs N <= 256 and q N^2 <= 2^24, and a step
    costs 4qN^3 operations. A step that is not linear is refused, or gives NaN under a trace.

    Args:
        method: A method with a sampler whose draws are independent.
        system: A finite family, with n + p <= 2048 and at most 2^24 entries in its sketches S'A.
        steps: The last step.
        x0: The start. None is zero.
        z0: The first dual variable of ALS. None is zero.
    """
    _check(method, system)
    steps = checks.integer("steps", steps, least=0)
    method = method.replace(average=None)
    state = method.init(system, jax.random.key(0), x0, z0)
    if not _coverage.is_papers(method):
        return _any_update.expected_error(method, system, state, solution(system, x0), steps)
    return _expected_error(method, system, state, solution(system, x0), steps)


@jax.jit(static_argnames="steps")
def _expected_error(
    method: Method, system: System, state: State, x_star: jax.Array, steps: int
) -> jax.Array:
    frame, n = _linear.frame(system), len(x_star)
    sketches = frame.whitened(_linear.stack(system, jnp.arange(system.q, dtype=jnp.int32), x_star))
    w = [adjoint(frame.C) @ state.z] if _coverage.has(method, "z") else []
    s = jnp.concatenate([frame.error(state.x - x_star), *w, jnp.ones(1, x_star.dtype)])

    def advance(X: jax.Array, d: jax.Array) -> tuple[jax.Array, jax.Array]:
        # The error is read through the projector P, as rounding outside its range never decays.
        return _step(method, system, frame, sketches, d)(X), inner(frame.P, X[:n, :n])

    d = _rho.reciprocal(clocks(method, system, state, steps).rho)
    errors = checkpointed_scan(advance, jnp.outer(s, s.conj()), d)
    return jnp.where(errors < 0, 0, errors)


@entry
def exact_rate(method: Method, system: System) -> jax.Array:
    """The factor by which the mean squared error falls at each step, in the long run.

    It is the spectral radius of the recursion of `expected_error`, which a start in general
    position attains; for inconsistent data, the rate at which the floor is neared. For c > 1 it is
    SP's rate, and for c < 1 it is 1, so its derivative in c is zero.

    It has first derivatives in rho, the relaxation and the sampling weights. Where the leading
    eigenvalue is repeated there is a kink, and they are those of a mixture of the tied modes. The
    eigenvector is found on the host, at the cost of some hundred steps of `expected_error`, whose
    limits apply. A schedule is refused.

    For other linear updates, and for momentum, c must be 1, and the call cannot be traced.
    """
    _check(method, system)
    _coverage.require(
        not callable(method.rho),
        "method has a schedule for rho, whose limit is not known; pass the last penalty as rho, "
        "or use theory.expected_error",
    )
    if not _coverage.is_papers(method):
        return _any_update.exact_rate(method.replace(average=None), system, solution(system))
    return _exact_rate(method, system)


@jax.jit
def _exact_rate(method: Method, system: System) -> jax.Array:
    frame, d = _linear.frame(system), jnp.where(method.c > 1, 0, _coverage.first_d(method, system))
    sketches = frame.whitened(_linear.stack(system, jnp.arange(system.q, dtype=jnp.int32)))
    kept, U, V, weights = _step(method, system, frame, sketches, d)
    step = _Step(kept[:-1], U[:, :-1], V[..., :-1], weights)
    Wb = frame.on_w(_linear.times_H(system, sketches.gram, d, sketches.M), weights)
    rate = _radius(step, frame.P, Wb, d)
    return jnp.where(method.c < 1, 1, rate)


def _leading(step: _Step, P: jax.Array, *rest: jax.Array, slopes: bool) -> Any:
    """`_perron.leading`, on the host. The derivative of a radius needs only its eigenvectors."""
    order = len(step.kept)
    mode = jax.ShapeDtypeStruct((order, order), P.dtype)
    shapes = jax.ShapeDtypeStruct((), P.real.dtype), mode, mode
    host = functools.partial(_perron.leading, slopes=slopes)
    return call_on_host(host, shapes, step.U, step.V, step.weights, P, *rest)


@jax.custom_jvp
def _radius(step: _Step, *rest: jax.Array) -> jax.Array:
    return _leading(step, *rest, slopes=False)[0]


@_radius.defjvp
@own_settings()
def _radius_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    rate, left, right = _leading(*primals, slopes=True)
    return rate, jax.jvp(lambda step: inner(left, step(right)), primals[:1], tangents[:1])[1]
