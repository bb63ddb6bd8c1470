"""The exact theory of any linear update, against every path and against the paper's own."""

import itertools

import jax
import numpy as np
import pytest

import jaxals
from jaxals import methods, sampling, sketches, theory
from tests.core.reference import KEY, close, finish, normal
from tests.core.updates import Damped, Extrapolated, Twice

A = normal(0, 3, 2) @ normal(1, 2, 3)  # singular
B = A @ normal(2, 3)
LINEAR = {
    "point_saga": lambda rule: methods.point_saga(0.4, 1.1, rule),
    "nesterov": lambda rule: methods.nesterov(0.1, 3.0, sampler=rule),
    "ridge": lambda rule: jaxals.ridge(0.7, sampler=rule),
    "momentum": lambda rule: jaxals.als(0.7, sampler=rule, momentum=0.3),
    "twice": lambda rule: methods.from_update(Twice(), sampler=rule),
    "extrapolated": lambda rule: methods.from_update(Extrapolated(), sampler=rule),
}


class Along(sampling.Sampler):
    path: jax.Array
    is_unbiased = True

    def draw(self, system, tick):
        return self.path[tick.count]


@pytest.mark.parametrize("name", LINEAR)
def test_the_expected_error_is_the_mean_over_every_path(name):
    dtype = complex if name == "nesterov" else float
    build = sketches.columns if name == "momentum" else sketches.rows
    system, x0 = build(A.astype(dtype), normal(3, 3, dtype=dtype)), normal(4, 3)
    error = jaxals.metrics.error(theory.solution(system, x0))
    paths = np.array(list(itertools.product(range(3), repeat=4)), np.int32)
    errors = jax.vmap(lambda path: error(system, finish(LINEAR[name](Along(path)), system, 4, x0)))
    close(theory.expected_error(LINEAR[name](None), system, 4, x0)[-1], errors(paths).mean())


@pytest.mark.parametrize("shape", [(6, 3), (3, 30), (40, 26)])
def test_als_in_the_protocol_has_the_rate_of_als(shape):
    system, rule = sketches.rows(normal(0, *shape), np.zeros(shape[0])), sampling.convenient()
    own = methods.from_update(Damped(1.0), 0.7, sampler=rule)
    close(theory.exact_rate(own, system), theory.exact_rate(jaxals.als(0.7, sampler=rule), system))


@pytest.mark.parametrize(
    "method", [methods.point_saga(0.1), jaxals.ps(0.1, momentum=0.2)], ids=lambda m: m.name
)
def test_the_rate_is_that_at_which_the_error_falls_in_the_end(method):
    system = sketches.rows(A, B)
    rate = float(theory.exact_rate(method, system))
    errors = theory.expected_error(method, system, int(np.log(1e-9) / np.log(rate)))
    close(errors[-1] / errors[-2], rate, 1e-4)


def test_the_rate_of_ridge_is_that_of_sp_on_the_widened_system():
    wide = sketches.rows(np.hstack([A, 0.5 * np.eye(3)]), B)
    found = theory.exact_rate(jaxals.ridge(4.0), sketches.rows(A, B))
    close(found, theory.exact_rate(jaxals.sp(), wide))


def test_the_expected_error_is_differentiable_in_a_field():
    def last(beta):
        return theory.expected_error(methods.from_update(Damped(beta)), sketches.rows(A, B), 5)[-1]

    close(jax.grad(last)(0.5), (last(0.5 + 1e-6) - last(0.5 - 1e-6)) / 2e-6, 1e-7)


class Noisy(methods.Update):
    def step(self, sketch, state):
        u = jax.random.uniform(state.key) * sketch.solve(sketch.residual(state.x))
        return state.replace(x=sketch.move(state.x, u))


def test_what_is_not_covered_is_refused():
    system = sketches.rows(A, B)
    for method in (methods.sparse(0.1), methods.conjugate(), methods.from_update(Noisy())):
        with pytest.raises(ValueError, match="not linear"):
            theory.expected_error(method, system, 2)
    with pytest.raises(ValueError, match="changes with time"):
        theory.exact_rate(methods.from_update(Twice()), system)
    with pytest.raises(ValueError, match="N = 305"):
        theory.exact_rate(methods.point_saga(1.0), sketches.rows(normal(0, 300, 2), np.zeros(300)))


def test_the_constants_of_acceleration_meet_their_definition_and_their_promise():
    A = normal(0, 12, 4) * [1, 1, 0.3, 0.03]
    system = sketches.rows(A, np.zeros(12))
    for rho in (np.inf, 0.5):
        Z = [np.outer(a, a) / (1 / rho + a @ a) for a in A]
        inverse = np.linalg.inv(np.mean(Z, axis=0))
        second = np.mean([each @ inverse @ each for each in Z], axis=0)
        mu, nu = theory.acceleration(system, rho)
        close(mu, 1 / np.linalg.eigvalsh(inverse)[-1])
        close(nu, np.linalg.eigvals(inverse @ second).real.max())
        assert theory.exact_rate(methods.nesterov(mu, nu, rho), system) <= 1 - (mu / nu) ** 0.5
    fresh = theory.acceleration(sketches.gaussian(A, np.zeros(12)), key=KEY)
    assert 0 < fresh[0] < 1 < fresh[1]
