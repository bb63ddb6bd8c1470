"""Problems whose answers come from elsewhere."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxals
from jaxals import io, metrics, nonlinear, problems, sampling

KEY = jax.random.key(0)


def solved(method, system, steps, x0=None, record=None):
    state = method.init(system, KEY, x0=x0)
    state, history = jaxals.run(method, system, state, steps, record=record)
    return np.asarray(state.x if record is None else history)


@pytest.mark.parametrize(("method", "size"), [(jaxals.als(10.0), 1), (jaxals.ps(10.0), 5)])
def test_chandrasekhars_h_equation(method, size):
    n = 30
    mu = (np.arange(n) + 0.5) / n
    K = 0.9 / (2 * n) * mu[:, None] / (mu[:, None] + mu)
    known = scipy.optimize.root(lambda x: x - 1 / (1 - K @ x), np.ones(n), tol=1e-13).x
    data = {"i": np.arange(n), "k": K}
    system = nonlinear.equations(lambda x, d: x[d["i"]] - 1 / (1 - d["k"] @ x), data, n, size)
    np.testing.assert_allclose(solved(method, system, 6000 // size, np.ones(n)), known, rtol=1e-10)


@pytest.mark.parametrize("sampler", [sampling.capped(), sampling.quantile(1.0)])
def test_broydens_tridiagonal_system(sampler):
    def F(x):
        return (3 - 2 * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1

    def f(x, i):
        left, middle, right = jax.lax.dynamic_slice(jnp.pad(x, 1), (i,), (3,))
        return (3 - 2 * middle) * middle - left - 2 * right + 1

    start, system = -np.ones(20), nonlinear.equations(f, np.arange(20), 20)
    found = solved(jaxals.als(sampler=sampler), system, 3000, start)
    np.testing.assert_allclose(found, scipy.optimize.root(F, start, tol=1e-13).x, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "size", "method"), [("heart_scale", 4, jaxals.als(100.0)), ("w1a", 60, jaxals.sp())]
)
def test_logistic_regression(data, optimised, name, size, method):
    A, y = io.load(data / "libsvm" / name)[:2]
    A, ridge = A.toarray() * y[:, None], 1e-2
    known = np.zeros(A.shape[1])
    for _ in range(12):
        s = scipy.special.expit(-A @ known)
        H = A.T @ ((s * (1 - s))[:, None] * A) / len(A) + ridge * np.eye(len(known))
        known -= np.linalg.solve(H, ridge * known - A.T @ s / len(A))

    def objective(x):
        return jnp.logaddexp(0, -(A @ x)).mean() + ridge * x @ x / 2

    system = nonlinear.subspaces(objective, len(known), size)
    np.testing.assert_allclose(solved(method, system, 1200 if size == 4 else 250), known, atol=1e-8)


def bell(height, centre, width, t):
    return height * jnp.exp(-(((t - centre) / width) ** 2))


MODELS = {
    "Chwirut2": lambda b, t: jnp.exp(-b[0] * t) / (b[1] + b[2] * t),
    "DanWood": lambda b, t: b[0] * t ** b[1],
    "Gauss1": lambda b, t: b[0] * jnp.exp(-b[1] * t) + bell(*b[2:5], t) + bell(*b[5:], t),
    "Lanczos1": lambda b, t: b[::2] @ jnp.exp(-b[1::2] * t),
    "Misra1a": lambda b, t: b[0] * (1 - jnp.exp(-b[1] * t)),
    "Thurber": lambda b, t: jnp.polyval(b[3::-1], t) / (1 + t * jnp.polyval(b[:3:-1], t)),
}


@pytest.mark.parametrize("name", MODELS)
def test_nist_regressions(data, name):
    path = data / "nist" / "nonlinear" / f"{name}.dat"
    table = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", path.read_text(), re.MULTILINE))
    y, t = np.loadtxt(path, skiprows=60).T
    system = nonlinear.equations(
        lambda b, d: MODELS[name](b, d[0]) - d[1], (t, y), len(table), len(t)
    )
    found = solved(jaxals.ps(1.0, c=2.0), system, 100, table[:, 1])
    np.testing.assert_allclose(found, table[:, 2], rtol=1e-8)


def test_a_point_in_every_ball():
    centres = np.random.default_rng(0).normal(size=(40, 4))
    radii = np.linalg.norm(centres - 1, axis=1) + 0.1
    system = nonlinear.inequalities(
        lambda x, d: jnp.linalg.norm(x - d[0]) - d[1], (centres, radii), 4
    )
    # The norm has no gradient at the start, which is the centre of the first ball to be taken.
    found = solved(jaxals.als(sampler=sampling.cyclic()), system, 4000, centres[0])
    assert (np.linalg.norm(found - centres, axis=1) <= radii + 1e-10).all()


@pytest.mark.parametrize(
    "method", [jaxals.sp(), jaxals.ps(0.1), jaxals.als(0.1)], ids=lambda m: m.name
)
def test_an_inverse_stays_symmetric_and_is_found(method):
    A = np.asarray(problems.positive_definite(8, 30.0)[0])
    A, start = 8 * A / np.trace(A), 20 * np.eye(8).ravel()
    path = solved(method, nonlinear.inverse(A, 3), 2500, start, lambda _, state: state.x)
    path = path.reshape(-1, 8, 8)
    np.testing.assert_array_equal(path, path.transpose(0, 2, 1))
    np.testing.assert_allclose(path[-1], np.linalg.inv(A), atol=1e-7)
    assert method.name == "als" or np.linalg.eigvalsh(path).min() > 0


def test_als_can_lose_definiteness():
    system, method = nonlinear.inverse(np.eye(4), 4), jaxals.als(0.3)
    path = solved(method, system, 10, 100 * np.eye(4).ravel(), lambda _, state: state.x)
    assert np.linalg.eigvalsh(path.reshape(-1, 4, 4)).min() < -1


ROWS = np.random.default_rng(1).normal(size=(30, 4))


def soft(x):
    return jnp.sqrt(1 + (ROWS @ (x - 1)) ** 2).sum() - 30  # near 0, rounding hides its fall


def huber(x):
    t = jnp.abs(x - 1)
    return jnp.where(t < 1, t**2 / 2, t - 0.5).sum()


@pytest.mark.parametrize(
    ("method", "objective"),
    [
        (jaxals.sp(), soft),
        (jaxals.als(), soft),
        (jaxals.ps(100.0, momentum=0.5, bounds=(-60, 60)), soft),
        (jaxals.sp(), huber),
    ],
)
def test_the_safeguard_keeps_the_objective_from_rising(method, objective):
    def record(system, state):
        return jnp.array([objective(state.x), metrics.error(np.ones(4))(system, state)])

    system = nonlinear.subspaces(objective, 4, 2)
    values, errors = solved(method, system, 400, np.array([50.0, -40, 30, 20]), record).T
    assert np.diff(values).max() < 1e-12
    assert errors[-1] < 1e-22


def test_a_slope_without_curvature_is_followed():
    def valley(x):
        return (x[0] + x[1]) ** 2 + huber(x[0] - x[1] - 9)  # its Hessian at 0 is singular

    np.testing.assert_allclose(solved(jaxals.sp(), nonlinear.subspaces(valley, 2, 2), 20), [5, -5])


def test_full_newton_steps_diverge_there():
    with pytest.warns(RuntimeWarning, match="diverged"):
        solved(jaxals.sp(), nonlinear.subspaces(soft, 4, 2, safeguard=False), 50, np.full(4, 50.0))
