"""Each step beside its linear family, and beside a plain solution of its minimisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import jaxals
from jaxals import methods, metrics, nonlinear, problems, sampling, sketches

KEY = jax.random.key(0)
RHO = 0.7
PAPERS = {"sp": jaxals.sp(), "ps": jaxals.ps(RHO), "als": jaxals.als(RHO)}
A, b, _ = problems.noisy(problems.gaussian(12, 5), 0.3)
A, b = np.array(A), np.array(b)
A[3] = 0
P = A.T @ A + np.eye(5)


class Damped(methods.Update):
    def step(self, sketch, state):
        r = sketch.residual(0.9 * state.x) + 0.5 * sketch.d * sketch.apply_G(state.z)
        u = sketch.with_d(2 * sketch.d).solve(r)
        return state.replace(x=sketch.move(state.x, u), z=u)


def line(x, datum):
    return datum[0] @ x - datum[1]


def quadratic(x):
    return x @ P @ x / 2 - b[:5] @ x


PAIRS = {
    "rows": lambda: (nonlinear.equations(line, (A, b), 5), sketches.rows(A, b)),
    "wide": lambda: (nonlinear.equations(line, (A, b), 5, 3), sketches.row_subsets(A, b, 3)),
    "tall": lambda: (nonlinear.equations(line, (A, b), 5, 8), sketches.row_subsets(A, b, 8)),
    "sides": lambda: (nonlinear.inequalities(line, (A, b), 5), sketches.inequalities(A, b)),
    "one": lambda: (nonlinear.subspaces(quadratic, 5, 1), sketches.coordinates(P, b[:5])),
    "two": lambda: (nonlinear.subspaces(quadratic, 5, 2), sketches.coordinate_subsets(P, b[:5], 2)),
}


def whole(system, state):
    return jnp.concatenate([state.x, state.z, metrics.residual()(system, state)[None]])


@pytest.mark.parametrize(
    ("pair", "method"),
    [
        *((pair, jaxals.als(0.1, 1.05)) for pair in PAIRS),
        ("rows", jaxals.als(sampler=sampling.greedy())),
        ("rows", jaxals.ps(sampler=sampling.capped(), momentum=0.3)),
        ("sides", jaxals.sp(sampling.greedy(4))),
        ("tall", jaxals.sp()),
        ("two", methods.from_update(Damped())),
    ],
)
def test_linear_data_give_the_linear_family(pair, method):
    ours, linear = (
        jaxals.run(method, system, method.init(system, KEY), 25, record=whole)[1]
        for system in PAIRS[pair]()
    )
    np.testing.assert_allclose(ours, linear, atol=1e-10)


def stepped(name, system, x):
    """A state with a multiplier if the method has one, the next state, and the info."""
    z = np.linspace(0.2, 0.6, system.p) * (name == "als")
    state = PAPERS[name].init(system, KEY, x0=x, z0=z)
    return z, *PAPERS[name].step(system, state)


def minimiser(name, J, r, z):
    """argmin |w|^2 + 2 z'(r + Jw) + rho |r + Jw|^2, or the shortest w with the least |r + Jw|."""
    if name == "sp":
        return np.linalg.lstsq(J, -r, rcond=1e-10)[0]
    return np.linalg.solve(np.eye(J.shape[1]) + RHO * J.T @ J, -J.T @ (z + RHO * r))


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize("size", [1, 3, 8])
def test_a_step_on_equations_minimises(name, size):
    rows, x = A + 0.1, np.linspace(-0.5, 0.5, 5)
    system = nonlinear.equations(lambda x, d: jnp.sinh(d[0] @ x) - d[1], (rows, b), 5, size)
    z, after, info = stepped(name, system, x)
    picked = np.atleast_1d(info.index)
    t = rows[picked] @ x
    r, J = np.sinh(t) - b[picked], np.cosh(t)[:, None] * rows[picked]
    w = minimiser(name, J, r, z)
    np.testing.assert_allclose(after.x, x + w, atol=1e-11)
    if name == "als":
        np.testing.assert_allclose(after.z, z + RHO * (r + J @ w), atol=1e-11)
        H, seen = np.linalg.inv(np.eye(size) / RHO + J @ J.T), J @ np.linalg.pinv(J) @ r
        assert 2 * info.loss == pytest.approx(seen @ H @ seen + z @ H @ J @ J.T @ z / RHO)


@pytest.mark.parametrize("name", ["ps", "als"])
@pytest.mark.parametrize("radius", [0.5, 1.05, 3.0])
def test_a_step_on_an_inequality_minimises(name, radius):
    x = np.array([0.6, 0.8])
    system = nonlinear.inequalities(lambda x, r: x @ x - r**2, np.array([radius]), 2)
    (z,), after, _ = stepped(name, system, x)

    def gradient(w):
        return w + max(0, z + RHO * (1 - radius**2 + 2 * x @ w)) * 2 * x

    np.testing.assert_allclose(after.x, x + scipy.optimize.root(gradient, [0, 0]).x, atol=1e-9)


@pytest.mark.parametrize("name", PAPERS)
def test_a_step_on_a_subspace_minimises(name):
    x = np.linspace(-0.5, 0.5, 5)
    system = nonlinear.subspaces(lambda x: jnp.cosh(A @ x).sum(), 5, 3, safeguard=False)
    z, after, info = stepped(name, system, x)
    g, H = A.T @ np.sinh(A @ x), A.T @ (np.cosh(A @ x)[:, None] * A)
    back = np.linalg.inv(scipy.linalg.sqrtm(H))  # from the norm of H to the Euclidean one
    picked = np.asarray(info.index)
    w = minimiser(name, H[picked] @ back, g[picked], z)
    np.testing.assert_allclose(after.x, x + back @ w, atol=1e-11)


@pytest.mark.parametrize("name", PAPERS)
def test_a_step_on_an_inverse_minimises(name):
    X, root = np.diag(np.linspace(0.1, 1, 5)) + 0.02, scipy.linalg.sqrtm(P)
    z, after, info = stepped(name, nonlinear.inverse(scipy.sparse.csr_array(P), 2), X.ravel())
    S, back = np.asarray(info.index), np.linalg.inv(root)
    units = [(U + U.T) / 2 for U in np.eye(25).reshape(25, 5, 5)]
    J = np.array([(U @ root @ S).ravel() for U in units]).T
    r, z_root = (root @ (X @ P @ S - S)).ravel(), (root @ z.reshape(5, 2)).ravel()
    found = X + back @ minimiser(name, J, r, z_root).reshape(5, 5) @ back
    np.testing.assert_allclose(after.x.reshape(5, 5), found, atol=1e-11)
    if name == "als":
        np.testing.assert_allclose(after.z, z + RHO * (found @ P @ S - S).ravel(), atol=1e-10)
    if name == "sp":
        W = S @ np.linalg.solve(S.T @ P @ S, S.T)
        bfgs = W + (np.eye(5) - W @ P) @ X @ (np.eye(5) - P @ W)
        np.testing.assert_allclose(after.x.reshape(5, 5), bfgs, atol=1e-11)


def test_als_on_an_inverse_obeys_the_papers_identity():
    system, method = nonlinear.inverse(P, 2), jaxals.als(0.02)
    V, state = metrics.lyapunov(np.linalg.inv(P).ravel()), method.init(system, KEY)
    for _ in range(5):
        after, info = method.step(system, state)
        np.testing.assert_allclose(V(system, after), V(system, state) - 2 * info.loss, rtol=1e-10)
        state = after


def test_a_step_evaluates_only_its_own_equations():
    data = np.arange(1000.0)
    system = nonlinear.equations(lambda x, t: jnp.log(5 - t) + x[0], data, 1)
    method = jaxals.sp(sampling.fixed([0, 3]))
    state = method.init(system, KEY)
    assert jaxals.run(method, system, state, 2)[0].x == pytest.approx(-np.log(2))
    logs = [
        text
        for text in str(jax.make_jaxpr(method.step)(system, state)).splitlines()
        if "= log " in text
    ]
    assert logs and not any("1000" in text for text in logs)


def test_subspace_newton_never_forms_the_hessian():
    n = 200_000  # whose Hessian would fill 320 GB
    system, method = nonlinear.subspaces(lambda x: jnp.cosh(x - 1).sum(), n, 2), jaxals.sp()
    after, info = method.step(system, method.init(system, KEY))
    np.testing.assert_allclose(after.x[info.index], np.tanh(1))
    assert np.count_nonzero(after.x) == 2
