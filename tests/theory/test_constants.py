"""Definitions and constants against NumPy, and the counterexamples to the printed paper."""

import jax
import numpy as np
import pytest
from numpy.linalg import eigvalsh, inv
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power as power

import jaxals
from jaxals import sampling, sketches, theory

KEY = jax.random.key(0)
rng = np.random.default_rng(0)
A, S, x, z = (rng.normal(size=shape) for shape in [(5, 3), (4, 5, 2), 3, 2])
B, G = np.cov(rng.normal(size=(3, 8))), np.cov(rng.normal(size=(2, 8)))
RHO, CHANCES = 0.4, np.array([0.1, 0.2, 0.3, 0.4])
METHOD = jaxals.ps(RHO, sampler=sampling.weighted(CHANCES))


@pytest.fixture(scope="module")
def system():
    return sketches.general(A, A.sum(1), S, B, G)


def printed(S):
    H = inv(G / RHO + S.T @ A @ inv(B) @ A.T @ S)
    F = inv(B / RHO + A.T @ S @ inv(G) @ S.T @ A)
    return H, A.T @ S @ H @ S.T @ A, F, S.T @ A @ F @ A.T @ S


H, Z, F, W = map(np.array, zip(*map(printed, S), strict=True))


def mean(stack):
    return np.tensordot(CHANCES, stack, 1)


def test_definitions(system):
    for found, expected in zip(theory.matrices(METHOD, system, 2), (H, Z, F, W), strict=True):
        assert_allclose(found, expected[2], atol=1e-12)
    means, e = theory.expectations(METHOD, system), x - 1
    assert_allclose(means.Z, mean(Z))
    assert_allclose(means.W, mean(W))
    assert not np.any(means.Z_stderr)
    assert_allclose(2 * theory.loss(METHOD, system, 2, x, z), e @ Z[2] @ e + z @ W[2] @ z / RHO)
    slopes = jax.jit(jax.grad(theory.objective, (2, 3)))(METHOD, system, x, z)
    assert_allclose(np.hstack(slopes), np.hstack([mean(Z) @ e, mean(W) @ z / RHO]))
    assert_allclose(theory.lyapunov(METHOD, system, x, z), e @ B @ e + z @ G @ z / RHO)
    with pytest.raises(ValueError, match="index must be below 4"):
        theory.matrices(METHOD, system, 4)


def test_constants_and_theorem_1(system):
    b, g, found = power(B, -0.5), power(G, -0.5), theory.constants(METHOD, system)
    Zb, Y = b @ Z @ b, b @ A.T @ S @ g
    primal, dual = eigvalsh(mean(Zb)), eigvalsh(g @ mean(W) @ g)
    mu0 = eigvalsh(b @ mean(A.T @ S @ H @ G @ H @ S.mT @ A) @ b)[0]
    expected = {
        "mu": min(primal[0], dual[0]),
        "eta": max(primal[-1], dual[-1]),
        "sigma": eigvalsh(Y @ Y.mT).max(),
        "mu_min": primal[0],
        "mu0": mu0,
        "rate": 1 - primal[0] - mu0 / RHO,
        "eta_max": primal[-1],
        "sharp_rate": 1 - eigvalsh(mean(2 * Zb - Zb @ Zb))[0],
    }
    assert_allclose([getattr(found, name) for name in expected], list(expected.values()))
    assert found.mu_c is None and found.mu_g is None
    assert found.sharp_rate < found.rate
    k = theory.steps_needed(METHOD, system, 1e-6)
    assert expected["rate"] ** k <= 1e-6 < expected["rate"] ** (k - 1)


def test_monte_carlo_means():
    # A Gaussian vector points anywhere alike, so SP on the identity has E[Z] = I/n, and each entry
    # off the diagonal has the variance 1/(n(n + 2)).
    system = sketches.gaussian(np.eye(3), np.ones(3))
    found = theory.expectations(jaxals.sp(), system, key=KEY, samples=4000)
    assert (abs(found.Z - np.eye(3) / 3) < 3 * found.Z_stderr).all()
    assert_allclose(found.Z_stderr[0, 1], (15 * 4000) ** -0.5, rtol=0.05)
    with pytest.raises(ValueError, match="key is needed"):
        theory.constants(jaxals.sp(), system)


def rows(A, b=None):
    """Every 2 x 2 system shares its compiled code."""
    return sketches.rows(np.array(A, float), np.zeros(2) if b is None else np.array(b, float))


@pytest.mark.parametrize(
    "method", [jaxals.ps(0.5), jaxals.als(0.5, 1.05, sampling.greedy())], ids=["ps", "greedy"]
)
def test_sweeps_stay_under_the_bound(method):
    system = rows([[1, 0.5], [1, 2]], [1, 2])
    error = jaxals.metrics.lyapunov(theory.solution(system))
    result = jaxals.sweep(method, system, KEY, 9, 200, record=error)
    found = theory.bounds(method, system, 9)
    assert (result.mean() <= found.error * (1 + 1e-12)).all() and found.error[-1] < found.error[0]
    assert np.isinf(found.objective).all() == (method.c > 1)


def test_assumptions_say_which_part_fails():
    assert theory.assumptions(jaxals.als(), rows([[1, 1], [2, 2]]))
    blind = jaxals.als(sampler=sampling.weighted([1, 0]))
    found = theory.assumptions(blind, rows(np.eye(2)))
    assert not found and (found.first, found.second) == (False, True)
    assert len(found.failures) == 1 and "E[Z] has a larger null space" in found.failures[0]
    with pytest.raises(ValueError, match="the rate is 1"):
        theory.steps_needed(blind, rows(np.eye(2)), 0.1)
    found = theory.assumptions(jaxals.als(), sketches.row_blocks(np.ones((4, 1)), np.ones(4), 2))
    assert len(found.failures) == 2 and "E[W] is singular" in found.failures[0]


def test_the_theorems_refuse_what_they_do_not_cover():
    system = rows(np.eye(2))
    for method, reason in [
        (jaxals.ps(c=0.9), "c < 1"),
        (jaxals.ps(relaxation=1.5), "relaxation"),
        (jaxals.ps(lambda k: 1.0 + k), "schedule"),
        (jaxals.ps(c=1.1, sampler=sampling.convenient()), "follow rho"),
    ]:
        with pytest.raises(ValueError, match=reason):
            theory.bounds(method, system, 3)
    with pytest.raises(ValueError, match="inconsistent"):
        theory.bounds(jaxals.ps(), rows([[1, 0], [1, 0]], [1, 2]), 3)


CONVENIENT = jaxals.als(sampler=sampling.convenient())


def test_eq_46_and_eq_47_need_q():
    system = rows(np.eye(2))
    assert_allclose(CONVENIENT.sampler.probabilities(system, 1.0), [1 / 2, 1 / 2])  # not 2/3
    found = theory.constants(CONVENIENT, system)
    assert_allclose([found.mu, found.mu_c], 1 / 4)  # not 1/3


def test_lemma_9_needs_the_dual_part():
    A = np.array([[1], [0.1], [1], [-0.1]])
    found = theory.constants(CONVENIENT, sketches.row_blocks(A, np.zeros(4), 2))
    assert_allclose(found.mu_min, 0.5025, rtol=1e-4)
    assert_allclose([found.mu, found.mu_c], 0.02 / 4.02)


def test_lemmas_10_and_11_need_a_half():
    system = rows([[1, 0], [1, 0]])
    for rule in (sampling.greedy(), sampling.capped()):
        method = jaxals.als(sampler=rule)
        V, mu_g = theory.lyapunov(method, system, [1, 0]), theory.constants(method, system).mu_g
        assert_allclose([theory.loss(method, system, 0, [1, 0]), mu_g * V], [0.25, 0.5])


def test_lemma_3_has_the_wrong_range():
    system = sketches.gaussian(np.ones((1, 2)), [1.0], B=np.array([1.0, 4]))
    y = np.array([1, 2]) * np.asarray(theory.solution(system))  # B^1/2 (x* - x0)
    assert_allclose(y[1] / y[0], 1 / 2)  # along B^-1/2 A', not B^-1 A' = (1, 1/4)


def test_lemma_4_fails_off_the_range():
    system, method = rows([[1, 1], [1, 1]]), jaxals.als()
    assert theory.loss(method, system, 0, [1, -1]) == 0
    assert theory.lyapunov(method, system, [1, -1], x_star=[0, 0]) == 2


def test_lemma_5_holds_for_one_scaling_only():
    system = sketches.general(np.ones((1, 1)), [0.0], np.ones((1, 1, 1)), G=4.0)
    found = theory.matrices(jaxals.als(), system, 0)
    assert_allclose(np.ravel([found.Z, found.W / 4, 4 * found.W]), [0.2, 0.2, 3.2])


def test_the_first_inequality_of_lemma_6_is_false():
    system, method = rows(np.eye(2)), jaxals.als()
    # For p = 1, the only eigenvalue of W is 2f at x = x* and z = 1.
    each = [2 * theory.loss(method, system, i, [0, 0], [1]) for i in range(2)]
    assert_allclose([np.mean(each), theory.constants(method, system).mu], [0.5, 0.25])
