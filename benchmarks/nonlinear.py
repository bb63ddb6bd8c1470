"""Nonlinear equations t + tanh(t) = y, t = a'x: time a step, and the time to an error of 1e-8"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.optimize
from numpy import ndarray

import jaxals
from benchmarks import loops
from benchmarks.timing import Cases, Entrant, Rows, race, running
from jaxals import metrics, nonlinear

TOLERANCE = 1e-8  # on |x - x*| / |x*|; each entrant stops by a test that does not know x*


def equation(x: jax.Array, datum: tuple[jax.Array, jax.Array]) -> jax.Array:
    t = datum[0] @ x
    return t + jnp.tanh(t) - datum[1]


ALL_EQUATIONS = jax.vmap(equation, (None, 0))


def planted(m: int, n: int) -> tuple[ndarray, ndarray, ndarray]:
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(m, n)) / n**0.5, rng.normal(size=n)
    return A, A @ x + np.tanh(A @ x), x


@loops.compiled
def by_hand(A: ndarray, y: ndarray, d: float, steps: int) -> ndarray:
    x, z = np.zeros(A.shape[1]), 0.0
    state = np.random.randint(2**31)
    for _ in range(steps):
        state, i = loops.draw(state, len(A))
        t = loops.dot(A[i], x)
        bend = np.tanh(t)
        slope = 2 - bend**2
        z = (t + bend - y[i] + d * z) / (d + slope**2 * loops.dot(A[i], A[i]))
        loops.subtract(x, z * slope, A[i])
    return x


def checked(name: str, found: ndarray, x: ndarray) -> None:
    error = np.linalg.norm(found - x) / np.linalg.norm(x)
    if not error <= TOLERANCE:
        raise RuntimeError(f"{name} reached only {error:.1e}")


def step(m: int, n: int) -> Rows:
    (A, y, x), steps = planted(m, n), 10**8 // n
    ours = running(jaxals.als(), nonlinear.equations(equation, (A, y), n), steps)
    peer = Entrant(lambda: by_hand(A, y, 1.0, steps), steps)
    rows = race(ours, {"Numba": peer})
    checked("jaxals", ours.function()[0].x, x)
    checked("Numba", peer.function(), x)
    return rows


def to_tolerance(m: int, n: int) -> Rows:
    A, y, x = planted(m, n)
    data, residual = (jnp.asarray(A), jnp.asarray(y)), jax.jit(metrics.residual().__call__)
    goal = TOLERANCE / 2 * np.linalg.norm(y)

    def sketched() -> jax.Array:
        system, method = nonlinear.equations(equation, data, n), jaxals.ps(100.0)
        state = method.init(system, jax.random.key(0))
        while True:
            state, _ = jaxals.run(method, system, state, 25 * n)
            if not residual(system, state) > goal:
                return state.x

    def with_scipy(inner: str) -> ndarray:
        return scipy.optimize.least_squares(
            lambda x: (t := A @ x) + np.tanh(t) - y,
            np.zeros(n),
            lambda x: (2 - np.tanh(A @ x) ** 2)[:, None] * A,
            tr_solver=inner,
        ).x

    def with_optimistix(solver: optimistix.AbstractLeastSquaresSolver) -> jax.Array:
        return optimistix.least_squares(ALL_EQUATIONS, solver, jnp.zeros(n), data).value

    peers = {
        "SciPy least_squares": partial(with_scipy, "exact"),
        "SciPy least_squares, LSMR": partial(with_scipy, "lsmr"),
        "Optimistix Gauss-Newton, normal CG": partial(
            with_optimistix,
            optimistix.GaussNewton(1e-4, 1e-4, linear_solver=lineax.Normal(lineax.CG(1e-3, 0))),
        ),
        "Optimistix Levenberg-Marquardt": partial(
            with_optimistix, optimistix.LevenbergMarquardt(1e-4, 1e-4)
        ),
    }
    found: dict[str, ndarray] = {}

    def entrant(name: str, solver: Callable[[], ndarray]) -> Entrant:
        def timed() -> ndarray:
            found[name] = solver()
            return found[name]

        return Entrant(timed)

    rows = race(entrant("jaxals", sketched), {k: entrant(k, v) for k, v in peers.items()}, 2)
    for name, answer in found.items():
        checked(name, answer, x)
    return rows


def cases() -> Cases:
    for m, n in ((2000, 20), (2000, 200), (100_000, 200), (10_000, 1000)):
        yield f"a step on one equation, {m} x {n}", partial(step, m, n)
    yield "to 1e-8, 100000 x 200", partial(to_tolerance, 100_000, 200)
