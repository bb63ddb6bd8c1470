"""Relaxation, momentum, bounds, averages, and the methods for noisy data and inequalities."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxals
from jaxals import metrics, sampling, sketches
from tests.core.reference import (
    FAMILIES,
    KEY,
    T,
    close,
    finish,
    iterates,
    minimise,
    normal,
    path,
    stepped,
)

A, B, SOLUTION = FAMILIES["rows"].data()
NOISY = normal(8, 7)
CYCLIC = sampling.cyclic()


def heavy_ball(name, steps, omega=1.0, beta=0.0, lower=-np.inf, upper=np.inf):
    """Cyclic ALS at rho = 0.7."""
    family, z = FAMILIES[name], np.zeros(1)
    xs = [np.clip(np.zeros(5), lower, upper)] * 2
    for k in range(steps):
        S, x = family.S(A, k % (7 if name == "rows" else 5)), xs[-1]
        plain, z = minimise(A, B, S, family.B(A), np.eye(1), x, z, 0.7)
        xs.append(np.clip(x + omega * (plain - x) + beta * (x - xs[-2]), lower, upper))
    return xs[1:]


@pytest.mark.parametrize("name", ["rows", "columns"])
def test_relaxation_and_fixed_momentum(name):
    method = jaxals.als(0.7, 1.0, CYCLIC, relaxation=1.4, momentum=0.3)
    close(path(method, FAMILIES[name].build(A, B), 50), heavy_ball(name, 50, 1.4, 0.3))


@pytest.mark.parametrize(("form", "beta"), [(np.asarray, 0.3), (scipy.sparse.csr_array, None)])
def test_bounds(form, beta):
    lower, upper = np.array([0.1, -0.2, -np.inf, -1, 0]), 0.5
    method = jaxals.als(0.7, 1.0, CYCLIC, bounds=(lower, upper), momentum=beta)
    wanted = heavy_ball("rows", 50, 1.0, beta or 0.0, lower, upper)
    close(path(method, sketches.rows(form(A), B), 50), wanted)


def test_adaptive_momentum_follows_kaczmarz_plus_plus():
    x, v, sizes, ratio, xs = np.zeros(5), np.zeros(5), [], 1.0, []
    for k in range(60):
        xs.append(x)
        a, gap = A[k % 7], 1 - ratio ** (1 / 5)
        r = a @ x - B[k % 7]
        w = a * r / (a @ a)
        v = (1 - gap) / (1 + gap) * (v + w)
        x = x - w - v / 10
        sizes.append(r**2)
        if len(sizes) % 10 == 0:
            i, seen = len(sizes) // 10, min(1, sum(sizes[-5:]) / sum(sizes[-10:-5]))
            kept = i ** np.log(i) / (i + 1) ** np.log(i + 1)
            ratio = kept * ratio + (1 - kept) * seen
    close(path(jaxals.sp(CYCLIC, momentum="adaptive"), sketches.rows(A, B), 59), xs)


@pytest.mark.parametrize("first", [0, 4])
def test_averages(first):
    system, method = sketches.rows(A, B), jaxals.als(0.7, 1.0, CYCLIC, average=first)
    state, xs = finish(method, system, 12), iterates("als", A, B, np.arange(12) % 7)
    zs = [0.0] + [(xs[k] - xs[k + 1])[0] / A[k % 7, 0] for k in range(11)]
    close(state.x_mean, xs[first:12].mean(axis=0))
    close(state.z_mean, np.mean(zs[first:]))
    states, _ = stepped(method, system, 12)
    close(states[-1].x_mean, state.x_mean)
    close(states[first].x_mean, xs[first])
    error = metrics.averaged(metrics.error(SOLUTION))(system, state)
    close(error, np.sum((xs[first:12].mean(axis=0) - SOLUTION) ** 2))


def test_a_float32_tail_average_reaches_the_least_squares_solution(optimised):
    system = sketches.rows(A.astype(np.float32), NOISY.astype(np.float32))
    state = finish(jaxals.ps(0.05, 1.0, sampling.convenient(), average=1024), system, 2**20)
    close(state.x_mean, np.linalg.lstsq(A, NOISY)[0], 0.01)


@pytest.mark.parametrize(("size", "rule"), [(1, sampling.greedy), (3, sampling.uniform)])
def test_ridge(size, rule):
    x0 = normal(3, 5)
    state = finish(jaxals.ridge(0.5, sampler=rule()), sketches.row_blocks(A, NOISY, size), 2048, x0)
    close(state.x, np.linalg.solve(np.eye(5) + 0.5 * A.T @ A, x0 + 0.5 * A.T @ NOISY))


@pytest.mark.parametrize(
    ("form", "dtype"), [(np.asarray, complex), (scipy.sparse.csr_array, float)]
)
def test_extended_kaczmarz_finds_the_nearest_least_squares_solution(form, dtype):
    A, x0 = normal(0, 7, 3, dtype=dtype) @ normal(1, 3, 5), normal(3, 5)
    A[2], A[:, 1] = 0, 0
    state = finish(jaxals.sp(), sketches.extended(form(A), NOISY), 8192, x0)
    close(state.x, x0 + np.linalg.lstsq(A, NOISY - A @ x0)[0], 1e-8)


@pytest.mark.parametrize("update", ["ps", "als"])
def test_inequalities_solve_their_penalised_problem(update):
    method, b = getattr(jaxals, update)(0.7, 1.0, CYCLIC), NOISY + 2
    xs, z, active = path(method, sketches.inequalities(A, b), 14, normal(3, 5)), 0.0, 0
    for k in range(14):
        a, target = A[k % 7], b[k % 7]
        # The unknowns are x and a slack s >= 0 with a'x + s = b.
        stacked = np.vstack([np.eye(5, 6), 0.7**0.5 * np.append(a, 1)])
        wanted, lower = np.append(xs[k], 0.7**0.5 * (target - z / 0.7)), [-np.inf] * 5 + [0]
        *x, slack = scipy.optimize.lsq_linear(stacked, wanted, (lower, np.inf), "bvls").x
        close(xs[k + 1], x)
        z = z + 0.7 * (a @ x + slack - target) if update == "als" else 0.0
        active += slack == 0
    assert 0 < active < 14


def test_inequalities_under_sp_project_on_the_most_violated():
    system = sketches.inequalities(T, [1, 5, 20])
    states, infos = stepped(jaxals.sp(sampling.greedy()), system, 3, [2.0, 7.0])
    close([state.x for state in states], [[2, 7], [2, 5], [1, 5], [1, 5]])
    close([info.loss for info in infos], [2, 0.5, 0])
    close(metrics.residual()(system, states[0]), 5**0.5)


@pytest.mark.parametrize("tau", [None, 30])
def test_the_quantile_rule_sees_through_gross_errors(tau):
    A = normal(0, 200, 5)
    A[120:] = 0
    b = A @ SOLUTION + 50 * (np.arange(200) < 6)
    system = sketches.rows(A, b)
    close(finish(jaxals.sp(sampling.quantile(0.5, tau)), system, 2048, key=KEY).x, SOLUTION, 1e-8)
    assert np.linalg.norm(np.linalg.lstsq(A, b)[0] - SOLUTION) > 1
