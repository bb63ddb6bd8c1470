"""The exact mean error and rate, against Kronecker products, sweeps and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxals
from jaxals import metrics, sampling, sketches, theory

KEY = jax.random.key(0)
rng = np.random.default_rng(0)
A = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 3))  # rank 2
x0, planted = rng.normal(size=(2, 3))
b, PD = A @ planted, np.cov(rng.normal(size=(3, 8)))
WEIGHTS = np.array([3.0, 1, 0, 2, 1, 1])
ROWS = np.eye(6)[:, :, None]
STEPS = 70  # enough for nested loops


def maps(A, b, S, B, G, rho, x_star, dual, omega=1.0):
    """The paper's update for each sketch, as a matrix that acts on (x - x*, z, 1)."""
    n, p = len(B), len(G)
    for each in S:
        R = each.conj().T @ A
        D = np.linalg.pinv(B, rtol=1e-12) @ R.conj().T
        r = each.conj().T @ (A @ x_star - b)
        u = np.linalg.solve(G / rho + R @ D, np.column_stack([R, G / rho, r]))
        yield np.vstack([np.eye(n, n + p + 1) - omega * D @ u, dual * u, np.eye(n + p + 1)[-1]])


def mean_errors(A, b, S, B, G, chances, rhos, x_star, dual, omega=1.0):
    s = np.concatenate([x0 - x_star, np.zeros(len(G)), [1]])
    X, errors = np.outer(s, s.conj()), []
    for rho in rhos:
        errors.append(np.trace(B @ X[:3, :3]).real)
        steps = zip(chances(rho), maps(A, b, S, B, G, rho, x_star, dual, omega), strict=True)
        X = sum(chance * J @ X @ J.conj().T for chance, J in steps)
    return np.array(errors)


def radius(A, S, B, G, chances, rho, dual, omega=1.0):
    reachable = scipy.linalg.orth(np.linalg.pinv(B, rtol=1e-12) @ A.conj().T, 1e-10)
    Q = scipy.linalg.block_diag(reachable, np.eye(len(G) + 1, len(G)))
    steps = maps(A, 0 * A[:, 0], S, B, G, rho, 0 * A[0], dual, omega)
    small = np.array([Q.conj().T @ J @ Q for J in steps])
    T = sum(chance * np.kron(J, J.conj()) for chance, J in zip(chances, small, strict=True))
    return abs(np.linalg.eigvals(T)).max()


def family(name):
    """A system, with the paper's A, b, S, B and G for it."""
    if name == "general":
        rng = np.random.default_rng(1)
        S = rng.normal(size=(3, 6, 2)) + 1j * rng.normal(size=(3, 6, 2))
        G = np.array([[2, 0.5j], [-0.5j, 1]])
        return sketches.general(A, b + 0.1, S, PD, G), (A, b + 0.1, S, PD, G)
    if name == "columns":
        system = sketches.columns(scipy.sparse.csr_array(A), b + 1)
        return system, (A, b + 1, A.T[:, :, None], A.T @ A, np.eye(1))
    return sketches.refinement(PD, planted), (PD, planted, PD[None], np.eye(3), PD @ PD @ PD)


@pytest.mark.parametrize("name", ["general", "columns", "refinement"])
def test_every_kind_of_family_follows_the_papers_matrices(name):
    system, (A, b, S, B, G) = family(name)
    x_star, even = np.asarray(theory.solution(system, x0)), np.full(len(S), 1 / len(S))
    rhos = 0.3 * 1.1 ** np.arange(9)
    expected = mean_errors(A, b, S, B, G, lambda _: even, rhos, x_star, True, 1.2)
    found = theory.expected_error(jaxals.als(0.3, 1.1, relaxation=1.2), system, 8, x0)
    assert_allclose(found, expected, rtol=1e-8)


def test_the_rate_of_complex_blocks():
    system, (A, _, S, B, G) = family("general")
    for rho in (1e-4, 0.3, 1e3):
        expected = radius(A, S, B, G, np.full(3, 1 / 3), rho, True)
        assert_allclose(1 - theory.exact_rate(jaxals.als(rho), system), 1 - expected, rtol=1e-7)


def test_a_users_family_with_a_schedule_and_the_convenient_rule_on_noisy_data(own_family):
    noisy, B = b + np.arange(6), np.diag(np.diag(PD))
    system, schedule = own_family(A, noisy, np.diag(B)), jaxals.schedule([0, 8], [2.0, 2.0**-7])
    x_star, sizes = np.asarray(theory.solution(system, x0)), (A**2 / np.diag(B)).sum(1)

    def chances(rho):
        return (1 + rho * sizes) / (6 + rho * sizes.sum())

    rhos = 2.0 ** (1 - np.arange(9))
    expected = mean_errors(A, noisy, ROWS, B, np.eye(1), chances, rhos, x_star, False)
    method = jaxals.ps(schedule, sampler=sampling.convenient())
    assert_allclose(theory.expected_error(method, system, 8, x0), expected, rtol=1e-10)


def als(rho, c, weights):
    return jaxals.als(rho, c, sampling.weighted(weights))


@jax.jit
def slopes(system, rho, c, weights):
    def both(rho, c, weights):
        error = theory.expected_error(als(rho, c, weights), system, STEPS, x0)[-1]
        return jnp.stack([error, theory.exact_rate(als(rho, 1.0, weights), system)])

    values, pull = jax.vjp(both, rho, c, weights)
    return values, jax.vmap(lambda v: jnp.hstack(pull(v)))(jnp.eye(2))


def by_numpy(A, parameters):
    rho, c, chances = *parameters[:2], parameters[2:] / parameters[2:].sum()
    x_star = x0 + np.linalg.pinv(A, rtol=1e-12) @ A @ (planted - x0)
    geometry, rhos = (ROWS, np.eye(3), np.eye(1)), rho * c ** np.arange(STEPS + 1)
    error = mean_errors(A, A @ planted, *geometry, lambda _: chances, rhos, x_star, True)[-1]
    return np.array([error, radius(A, *geometry, chances, rho, True)])


@pytest.mark.parametrize(
    ("A", "weights"),
    [(A * (np.arange(6) != 1)[:, None], WEIGHTS), (np.tile(np.eye(3), (2, 1)), np.ones(6))],
    ids=["a zero row and a zero weight", "repeated eigenvalues"],
)
def test_derivatives_match_differences(A, weights):
    at = np.array([0.05, 1.01, *weights])
    values, found = slopes(sketches.rows(A, A @ planted), 0.05, 1.01, weights)
    assert_allclose(values, by_numpy(A, at), rtol=1e-9)
    expected = np.array([by_numpy(A, at + h) - by_numpy(A, at - h) for h in 1e-6 * np.eye(8)]).T
    assert_allclose(found[0], expected[0] / 2e-6, rtol=1e-5, atol=1e-10)
    assert_allclose(found[1, :2], expected[1, :2] / 2e-6, rtol=1e-5)
    if weights is WEIGHTS:
        assert_allclose(found[1], expected[1] / 2e-6, rtol=1e-5, atol=1e-9)
    assert np.isfinite(found).all()


def test_derivatives_survive_an_overflowing_penalty():
    values, found = slopes(sketches.rows(A, b), 0.05, 1e6, WEIGHTS)
    assert np.isfinite(values).all() and np.isfinite(found).all()


def test_the_rate_at_its_limits():
    system, (paper, _, S, B, G) = family("general")
    of_sp = radius(paper, S, B, G, np.full(3, 1 / 3), 1e7, False)
    assert_allclose(theory.exact_rate(jaxals.als(0.1, 1.01), system), of_sp, atol=1e-5)
    assert theory.exact_rate(jaxals.als(0.1, 0.99), system) == 1
    system, blind = sketches.rows(np.tile(np.eye(3), (2, 1)), b), np.array([1.0, 1, 0, 1, 1, 0])
    values, found = slopes(system, 0.1, 1.0, blind)
    assert_allclose(values[1], 1, atol=1e-12)
    assert np.isfinite(found).all()


def test_reverse_mode_does_not_store_every_step():
    system = sketches.rows(np.ones((1, 40)), [1.0])
    slope = jax.grad(lambda rho: theory.expected_error(jaxals.ps(rho), system, 20_000)[-1])
    used = jax.jit(slope).lower(1.0).compile().memory_analysis().temp_size_in_bytes
    assert used < 20_000 * 41**2 * 8 / 50


def test_sweeps_agree_and_stay_under_the_bounds():
    system, method = sketches.rows(A, b), jaxals.als(0.3, average=0)
    x_star = theory.solution(system, x0)

    def f(system, state):
        return theory.objective(method, system, state.x, state.z)

    def record(system, state):
        V = metrics.lyapunov(x_star)
        each = metrics.error(x_star), V, f, metrics.averaged(V), metrics.averaged(f)
        return [metric(system, state) for metric in each]

    result = jaxals.sweep(method, system, KEY, 8, 4000, record=record, x0=x0)
    (error, *bounded), exact = result.mean(), theory.expected_error(method, system, 8, x0)
    assert (abs(error - exact) <= 3 * result.stderr()[0] + 1e-12).all()
    for mean, bound in zip(bounded, theory.bounds(method, system, 8, x0), strict=True):
        assert (mean <= bound * (1 + 1e-12)).all()


def test_300_unknowns_and_1000_rows():
    rng = np.random.default_rng(2)
    A, x = rng.normal(size=(1000, 300)), rng.normal(size=300)
    found = theory.expected_error(jaxals.sp(), sketches.rows(A, A @ x), 2)
    unit = A / np.linalg.norm(A, axis=1)[:, None]
    once = x - unit * (unit @ x)[:, None]  # every first step, and then every second
    twice = (once**2).sum(1).mean() - ((once @ unit.T) ** 2).mean()
    assert_allclose(found, [x @ x, (once**2).sum(1).mean(), twice], rtol=1e-12)


def test_learned_weights_beat_the_usual_rules():
    rng = np.random.default_rng(0)
    A = np.vstack(
        [rng.normal(size=(1, 6)) + 0.1 * rng.normal(size=(32, 6)), rng.normal(size=(8, 6))]
    )
    A *= rng.lognormal(size=(40, 1))
    system = sketches.rows(A, A @ rng.normal(size=6))
    even, by_norm = (jaxals.sp(sampling.weighted(p)) for p in (np.ones(40), (A**2).sum(1)))
    learned, rates = jaxals.tune(
        lambda method, key: theory.exact_rate(method, system), even, KEY, ("weights",), steps=30
    )
    error = metrics.error(theory.solution(system))
    gaps, errors = [], []
    for method in (learned, even, by_norm):
        gaps.append(1 - float(theory.exact_rate(method, system)))
        result = jaxals.sweep(method, system, KEY, 100, 1000, every=100, record=error)
        errors.append((float(result.mean()[-1]), float(result.stderr()[-1])))
    assert_allclose(1 - rates[0], gaps[1])
    assert gaps[0] > 2 * max(gaps[1:])
    assert all(errors[0][0] + 3 * errors[0][1] < (mean - 3 * se) / 10 for mean, se in errors[1:])


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (jaxals.sp(momentum="adaptive"), "momentum"),
        (jaxals.sp(bounds=(0, 1)), "bounds"),
        (jaxals.sp(sampling.cyclic()), "independently"),
        (jaxals.sp(sampling.greedy()), "independently"),
    ],
)
def test_methods_outside_the_theory_are_refused(method, reason):
    with pytest.raises(ValueError, match=reason):
        theory.expected_error(method, sketches.rows(A, b), 3)
    with pytest.raises(ValueError, match=reason):
        theory.exact_rate(method, sketches.rows(A, b))


@pytest.mark.parametrize(
    ("method", "reason"), [(jaxals.ps(momentum=0.5), "momentum"), (jaxals.ridge(), "ridge")]
)
def test_linear_methods_outside_the_papers_theorems_have_no_constants(method, reason):
    with pytest.raises(ValueError, match=f"{reason}.*expected_error"):
        theory.constants(method, sketches.rows(A, b))


def test_systems_outside_the_theory_are_refused():
    with pytest.raises(ValueError, match="finite family"):
        theory.expected_error(jaxals.sp(), sketches.row_subsets(A, b, 2), 3)
    with pytest.raises(ValueError, match="second iteration"):
        theory.exact_rate(jaxals.sp(), sketches.extended(A, b))
    with pytest.raises(ValueError, match="schedule"):
        theory.exact_rate(jaxals.ps(lambda k: 1.0 + k), sketches.rows(A, b))
    with pytest.raises(ValueError, match=r"too large.*n \+ p = 3,001"):
        theory.constants(jaxals.sp(), sketches.gaussian_ls(np.ones((1, 3000)), [1.0]), key=KEY)
