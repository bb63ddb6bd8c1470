"""Stopping, and choosing rho, from the size of the noise."""

import numpy as np
import pytest

import jaxals
from jaxals import problems, sampling, sketches
from tests.core.reference import KEY, close, finish, path


def test_it_stops_at_the_first_check_below_the_noise():
    A, b, x = problems.noisy(problems.gaussian(60, 6), 0.1)
    system, noise, method = sketches.rows(A, b), np.linalg.norm(A @ x - b), jaxals.ps(0.01)
    xs = path(method, system, 1001)
    sizes = np.linalg.norm(xs @ A.T - b, axis=1)
    _, state = jaxals.discrepancy(method, system, KEY, 1001, 1.05 * noise, every=10)
    assert state.count == 10 * np.argmax(sizes[::10] <= 1.05 * noise) > 0
    close(state.x, xs[state.count])
    with pytest.warns(UserWarning, match="fell only to"):
        _, state = jaxals.discrepancy(method, system, KEY, 1001, 0.1 * noise, every=10)
    close(sizes[state.count], min(sizes[::10].min(), sizes[-1]))


def test_it_chooses_a_good_penalty_for_tomography_without_the_image(optimised):
    A, b, x = problems.noisy(problems.tomography(48, 180), 0.05)
    system, rule, rhos = sketches.rows(A, b), sampling.shuffled(), np.geomspace(1e-3, 0.1, 9)
    noise, steps = np.linalg.norm(A @ x - b), 5 * system.q
    method, state = jaxals.discrepancy(jaxals.ps(1, 1, rule), system, KEY, steps, noise, rhos=rhos)
    *penalised, plain = (
        np.linalg.norm(finish(jaxals.ps(rho, 1, rule), system, steps).x - x)
        for rho in (*rhos, np.inf)
    )
    assert method.rho in rhos
    assert np.linalg.norm(state.x - x) < 1.35 * min(penalised) < plain
