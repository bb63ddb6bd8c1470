"""The second moment under any update that is linear in its state, read from its own `step`.

The state s lists the real numbers of x, z and the memory, less those of a run that starts at x*,
and ends in a 1. Sketch i gives s+ = T_i s, so X = E[s s'] obeys X+ = sum p_i T_i X T_i'.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

from jaxals._backend.tracing import is_traced
from jaxals._tools.arithmetic import inner
from jaxals._tools.loops import checkpointed_scan
from jaxals._tools.pytree import Tree
from jaxals.methods import _rho
from jaxals.methods._kept import refreshed
from jaxals.methods._method import Method, clocks, stepper_of
from jaxals.methods._sketch import prepare
from jaxals.methods._state import Clock, Iterate, State
from jaxals.methods._step import Plan
from jaxals.sketches import System
from jaxals.theory import _coverage
from jaxals.theory._geometry import tabulated

MAX_STATE = 256
_DENSE_ORDER = 24  # up to here, the recursion is written out as a matrix of this order squared
_NOT_LINEAR = (
    "method has a step that is not linear in x, z and the memory, or that draws random numbers of "
    "its own; the theory does not cover that, so measure it with jaxals.sweep"
)


class _Chart(NamedTuple):
    """Coordinates for the states near `origin`."""

    method: Method
    system: System
    origin: State

    def of(self, state: State) -> jax.Array:
        """s, without its 1."""
        s = ravel_pytree(self._free(state))[0] - ravel_pytree(self._free(self.origin))[0]
        return jnp.concatenate([s.real, s.imag]) if jnp.iscomplexobj(s) else s

    def state(self, s: jax.Array) -> State:
        """The state at s."""
        flat, restore = ravel_pytree(self._free(self.origin))
        x, z, memory = restore(
            flat + (s[: len(flat)] + 1j * s[len(flat) :] if len(s) > len(flat) else s)
        )
        state = self.origin.replace(x=x, z=z, memory=self.origin.memory | memory)
        return refreshed(self.system, state, 0)  # recomputes a kept residual from this x

    def maps(self, clock: Clock) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Every T_i, every p_i, and whether the step agrees with the T_i far from the origin."""
        method, system, d = self.method, self.system, _rho.reciprocal(clock.rho)

        def step(s: jax.Array, index: jax.Array, key: jax.Array) -> jax.Array:
            stepper = stepper_of(method, system, key)
            plan = Plan(clock, d, index, prepare(system, index, d))
            return self.of(stepper.state(stepper.step(Iterate.of(self.state(s)), plan)[0], clock))

        zero, key = self.of(self.origin), self.origin.key
        sizes = (1 + abs(self.origin.x).max()) * jnp.array([[1e-3], [1], [1e3]], zero.dtype)
        probes = sizes * np.random.default_rng(0).normal(size=(3, len(zero))).astype(zero.dtype)

        def one(index: jax.Array) -> tuple[jax.Array, jax.Array]:
            T, shift = jax.jacfwd(step)(zero, index, key), step(zero, index, key)
            found = jax.vmap(step, (0, None, None))(probes, index, jax.random.fold_in(key, 1))
            size = (abs(probes) @ abs(T).T).max(axis=1) + abs(shift).max() + sizes[1] * abs(T).max()
            off = abs(found - probes @ T.T - shift[None]).max(axis=1)
            whole = jnp.eye(len(T) + 1, dtype=T.dtype).at[:-1].set(jnp.hstack([T, shift[:, None]]))
            return whole, (off <= float(jnp.finfo(T.dtype).eps) ** 0.6 * size).all()

        T, linear = jax.vmap(one)(jnp.arange(system.q, dtype=jnp.int32))
        return T, _coverage.chances(method, system, d), linear.all()

    def error_form(self) -> jax.Array:
        """The matrix W with s'Ws = |x - x*|_B^2."""

        def half(s: jax.Array) -> jax.Array:
            e = self.state(s).x - self.origin.x
            return inner(e, self.system.apply_B(e)) / 2

        return jax.hessian(half)(self.of(self.origin))

    def _free(self, state: State) -> Tree:
        """x, z and the memory, without the parts that follow from x."""
        kept = ("kept", "kept_velocity", "age") if self.system.keeps_vector else ()
        return state.x, state.z, {k: v for k, v in state.memory.items() if k not in kept}


def _chart(method: Method, system: System, x_star: jax.Array) -> _Chart:
    chart = _Chart(method, system, method.init(system, jax.random.key(0), x_star))
    leaves = jax.tree.leaves(chart._free(chart.origin))
    if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        raise ValueError(_NOT_LINEAR)
    size = jax.eval_shape(_Chart.of, chart, chart.origin).size
    if size > MAX_STATE or (system.q or 1) * size**2 > _coverage.MAX_ENTRIES:
        raise ValueError(
            f"system is too large for the theory of this update: x, z and the memory may hold N <= "
            f"{MAX_STATE} real numbers, with q N^2 <= {_coverage.MAX_ENTRIES:,}, but N = {size:,} "
            f"and q = {system.q:,}; use jaxals.sweep"
        )
    return chart


def expected_error(
    method: Method, system: System, state: State, x_star: jax.Array, steps: int
) -> jax.Array:
    """The mean squared errors. If the step is not linear, they are NaN under a trace."""
    errors, linear = _errors(_chart(method, system, x_star), state, steps)
    _coverage.require(linear, _NOT_LINEAR)
    return jnp.where(linear, jnp.maximum(errors, 0), jnp.nan)


@jax.jit(static_argnames="steps")
def _errors(chart: _Chart, state: State, steps: int) -> Tree:
    s, W = jnp.append(chart.of(state), 1), chart.error_form()

    def advance(X: jax.Array, clock: Clock) -> Tree:
        T, weights, linear = chart.maps(clock)
        after = jnp.einsum("qab,qcb->ac", weights[:, None, None] * T @ X, T)
        return (after + after.T) / 2, (jnp.sum(W * X[:-1, :-1]), linear)

    times = clocks(chart.method, chart.system, state, steps)
    errors, linear = checkpointed_scan(advance, jnp.outer(s, s), times)
    return errors, linear.all()


def exact_rate(method: Method, system: System, x_star: jax.Array) -> jax.Array:
    """The spectral radius of the recursion, on the states that a start reaches and that move x."""
    if is_traced((method, system)):
        raise TypeError(
            "theory.exact_rate cannot be traced for this update; call it outside jit, vmap and "
            "grad, or differentiate theory.expected_error"
        )
    (T, weights, linear), later, W, starts = jax.device_get(_parts(_chart(method, system, x_star)))
    _coverage.require(linear, _NOT_LINEAR)
    _coverage.require(
        method.c == 1 and np.allclose(T, later, rtol=0, atol=1e-6 * abs(T).max()),
        "method has a step that changes with time, so it has no one rate; use expected_error",
    )
    rounding = float(np.finfo(T.dtype).eps) ** 0.6
    T, weights = T[weights > 0, :-1, :-1].astype(float), weights[weights > 0]
    if method.update.regularises:
        # The limit depends on the start, so the rate is that at which the moves decay.
        starts = np.hstack(list((T - np.eye(len(W))) @ starts))
    reached = _closure(T, starts, rounding)
    T, W = reached.T @ T @ reached, reached.T @ W @ reached
    seen = _closure(T.swapaxes(1, 2), W, rounding)
    return jnp.asarray(
        _radius(np.sqrt(weights)[:, None, None] * (seen.T @ T @ seen)), x_star.real.dtype
    )


@jax.jit
def _parts(chart: _Chart) -> Tree:
    """The maps of the first step, those of a late one, W, and columns that span all the starts."""
    method, system, origin = chart
    now, dtype = Clock(origin.rho, origin.count, origin.laps), origin.x.dtype
    B = tabulated(system.apply_B, len(origin.x), dtype)
    A = system.A.to_dense()
    top = abs(A).max(axis=1, keepdims=True)  # so that a small row is not taken for zero
    directions = jnp.linalg.pinv(B) @ (A / jnp.where(top > 0, top, 1)).conj().T
    U, values, _ = jnp.linalg.svd(directions, full_matrices=False)
    U = U * (values > 100 * jnp.finfo(dtype).eps * values[0])[None]
    Z = jnp.eye(system.p, dtype=dtype)[: system.p * _coverage.has(method, "z")]
    x0 = origin.x[None] + jnp.concatenate([U.T, 1j * U.T] if jnp.iscomplexobj(U) else [U.T])
    by_x = jax.vmap(lambda x0: chart.of(method.init(system, origin.key, x0)))(x0)
    Z = jnp.concatenate([Z, 1j * Z]) if jnp.iscomplexobj(Z) else Z
    by_z = jax.vmap(lambda z: chart.of(origin.replace(z=z)))(Z)
    later = chart.maps(now._replace(count=now.count + 1001))[0]
    return chart.maps(now), later, chart.error_form(), jnp.concatenate([by_x, by_z]).T


def _closure(T: np.ndarray, vectors: np.ndarray, rounding: float) -> np.ndarray:
    """An orthonormal basis of the least space that holds the vectors and that every T_i keeps."""
    basis = fresh = scipy.linalg.orth(vectors, rounding) if vectors.size else vectors
    while fresh.size and basis.shape[1] < len(basis):
        images = np.hstack(list(T @ fresh))
        size = np.linalg.norm(images)
        for _ in range(2):
            images -= basis @ (basis.T @ images)
        U, values, _ = np.linalg.svd(images, full_matrices=False)
        fresh = U[:, values > rounding * size]
        basis = np.hstack([basis, fresh])
    return basis


def _radius(T: np.ndarray) -> float:
    """The spectral radius of X -> sum T_i X T_i'. It is the eigenvalue furthest to the right."""
    order = T.shape[1]
    if order <= _DENSE_ORDER:
        matrix = np.einsum("qab,qcd->acbd", T, T, optimize=True).reshape(order**2, order**2)
        return abs(np.linalg.eigvals(matrix)).max(initial=0)
    beside = np.hstack(list(T))

    def advance(X: np.ndarray) -> np.ndarray:
        return np.ravel(np.hstack(list(T @ X.reshape(order, order))) @ beside.T)

    operator = scipy.sparse.linalg.LinearOperator((order**2, order**2), advance, dtype=float)
    start = np.eye(order).ravel()
    return scipy.sparse.linalg.eigs(operator, 1, which="LR", v0=start, ncv=80, tol=1e-12)[0][0].real
