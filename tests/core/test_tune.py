"""`tune` finds what a grid or a formula finds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxals
from jaxals import metrics, problems, sampling, sketches
from tests.core.reference import KEY, close, finish, normal

CYCLIC = sampling.cyclic()


def rho_near(target):
    return lambda method, key: jnp.log(method.rho / target) ** 2


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_defaults_recover_from_a_start_wrong_by_a_thousand(factor):
    # One PS step on x = 1 + noise gives w (1 + noise), with w = rho / (1 + rho). The mean squared
    # error is least at rho = 1 / variance.
    def loss(method, key):
        system = sketches.rows(np.ones((1, 1)), 1 + 0.5 * jax.random.normal(key, (1,)))
        return (method.step(system, method.init(system, key))[0].x[0] - 1) ** 2

    method, losses = jaxals.tune(loss, jaxals.ps(4 * factor), KEY, batch=2048)
    assert method.rho == pytest.approx(4, rel=0.05) and method.c == 1
    assert losses.shape == (100,) and losses[-1] == pytest.approx(0.2, rel=0.1)


def penalties(method, steps):
    system = sketches.rows(np.ones((1, 1)), np.ones(1))
    return jaxals.run(method, system, method.init(system, KEY), steps, 1, lambda _, s: s.rho)[1]


def test_rho_and_c_together():
    def loss(method, key):
        return jnp.mean(jnp.log(penalties(method, 40) / (3 * 0.95 ** np.arange(41))) ** 2)

    method, _ = jaxals.tune(loss, jaxals.ps(), KEY, ("rho", "c"), batch=1)
    close([method.rho, method.c], [3, 0.95], 0.01)


def test_a_schedule_that_averages_noisy_measurements():
    # For x = 1 under unit noise the best schedule is that of the Kalman filter, 1 / (k + 1).
    def loss(method, key):
        def estimate(b):
            return finish(method, sketches.rows(np.ones((8, 1)), b), 8).x[0]

        weights = jax.vmap(estimate)(np.eye(8))
        return (weights.sum() - 1) ** 2 + jnp.sum(weights**2)

    start = jaxals.ps(jaxals.schedule(range(8), np.ones(8)), sampler=CYCLIC)
    method, _ = jaxals.tune(loss, start, KEY, steps=300, batch=1)
    close(method.rho.values, 1 / np.arange(1, 9), 0.01)


def test_weights_relaxation_and_momentum():
    def loss(method, key):
        p = method.sampler.weights / method.sampler.weights.sum()
        misfit = jnp.sum((p - np.array([0.7, 0.2, 0.1])) ** 2)
        return misfit + (method.relaxation - 1.5) ** 2 + (method.momentum - 0.4) ** 2

    start = jaxals.sp(sampling.weighted([1, 1, 1]))
    method, _ = jaxals.tune(loss, start, KEY, ("weights", "relaxation", "momentum"))
    assert loss(method, None) < 1e-5


@pytest.mark.parametrize("optimizer", [optax.sgd(0.25), optax.lbfgs()], ids=["sgd", "lbfgs"])
def test_other_optimisers(optimizer):
    done = []
    method, losses = jaxals.tune(
        rho_near(50), jaxals.als(), KEY, optimizer=optimizer, steps=30, progress=done.append
    )
    close(method.rho, 50, 1e-6)
    close(losses[0], np.log(50) ** 2)
    assert done == sorted(done) and done[-1] == 1


def test_a_loss_that_is_not_finite_is_reported_with_the_last_sound_method():
    def loss(method, key):
        return jnp.where(method.rho < 10, -jnp.log(method.rho), jnp.nan)

    with pytest.raises(FloatingPointError, match=r"step 3.*loss is nan") as caught:
        jaxals.tune(loss, jaxals.ps(), KEY, optimizer=optax.sgd(1.0))
    close(caught.value.method.rho, np.exp(2))
    close(caught.value.losses, [0, -1, -2])


def test_a_gradient_that_is_not_finite_is_reported():
    with pytest.raises(FloatingPointError, match="gradient"):
        jaxals.tune(lambda method, key: jnp.sqrt(method.rho - 1), jaxals.ps(), KEY)


def test_noisy_tomography(optimised):
    size, angles = 48, 180
    scan = problems.noisy(problems.tomography(size, angles), 0.02)
    system, rhos = sketches.rows(scan.A, scan.b), np.geomspace(1e-3, 0.1, 17)
    steps = 5 * system.q

    def error(method, system, x):
        return jnp.sqrt(metrics.error(x)(system, finish(method, system, steps)) / (x @ x))

    def errors(system, x):
        return np.array([error(jaxals.ps(rho, sampler=CYCLIC), system, x) for rho in rhos])

    start = jaxals.ps(0.1, sampler=CYCLIC)
    method, _ = jaxals.tune(lambda m, _: error(m, system, scan.x), start, KEY, steps=12, batch=1)
    found = error(method, system, scan.x)
    assert found < 1.05 * errors(system, scan.x).min()
    assert found < 0.5 * error(jaxals.ps(np.inf, sampler=CYCLIC), system, scan.x)

    def scanned(seed):
        image = np.rot90(problems.phantom(size), seed) * (1 + 0.2 * normal(seed, size, 1))
        other = problems.noisy(problems.tomography(angles=angles, image=image), 0.02, seed=seed)
        return sketches.rows(other.A, other.b), other.x

    *training, unseen = map(scanned, (2, 3, 1))
    method, _ = jaxals.tune(
        lambda m, _: sum(error(m, *case) for case in training), method, KEY, steps=6, batch=1
    )
    assert error(method, *unseen) < 1.05 * errors(*unseen).min()
