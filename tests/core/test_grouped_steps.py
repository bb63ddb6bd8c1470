"""On long dense rows `run` and `sweep` take several steps at a time. They must equal `step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxals
from jaxals import sampling, sketches

KEY, STEPS = jax.random.key(0), 19  # the last group is short


def data(n, dtype=complex):
    generator = np.random.default_rng(n)
    A, b = generator.normal(size=(5, n, 2)) @ [1, 1j], generator.normal(size=5) + 0j
    A[2], b[2] = 0, 0
    return (A, b) if dtype is complex else (A.real, b.real)


def by_steps(method, system, key=KEY):
    return jax.lax.scan(lambda s, _: method.step(system, s), method.init(system, key), None, STEPS)[
        0
    ]


def by_run(method, system):
    return jaxals.run(method, system, method.init(system, KEY), STEPS)[0]


@pytest.mark.parametrize(
    ("n", "method"),
    [
        (67, jaxals.als(0.01, 1.1, relaxation=1.3)),
        (170, jaxals.als(0.01, 1.1, relaxation=1.3)),
        (67, jaxals.sp()),
    ],
)
def test_a_run_equals_its_steps(n, method):
    system = sketches.rows(*data(n))
    found, expected = by_run(method, system), by_steps(method, system)
    assert_allclose(found.x, expected.x, atol=1e-14)
    assert_allclose(found.z, expected.z, atol=1e-14)


def test_a_sweep_equals_its_steps():
    system, omegas = sketches.rows(*data(67)), [0.5, 1.0, 1.2, 1.5]
    final = jaxals.sweep(jaxals.als(0.01), system, KEY, STEPS, 2, {"relaxation": omegas}).final
    expected = by_steps(jaxals.als(0.01, relaxation=1.2), system, jax.random.fold_in(KEY, 1))
    assert_allclose(final.x[2, 1], expected.x, atol=1e-14)
    assert_allclose(final.z[2, 1], expected.z, atol=1e-14)


def loss_by(finish, sampler=None):
    def loss(rho, A, b):
        x = finish(jaxals.als(rho, sampler=sampler), sketches.rows(A, b)).x
        return jnp.sum((x**3).real)

    return loss


@pytest.mark.parametrize("sampler", [None, sampling.greedy(2)], ids=["uniform", "greedy"])
def test_gradients_equal_those_of_the_steps(sampler):
    found, expected = (
        jax.jit(jax.grad(loss_by(finish, sampler), (0, 1, 2)))(0.01, *data(170))
        for finish in (by_run, by_steps)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-14), found, expected)


def test_second_derivatives_equal_those_of_the_steps():
    A, b = data(67, float)

    def curvature(finish):
        slope = jax.grad(lambda t: loss_by(finish)(0.01 * t, A + t * A**2, b))
        return jax.jit(jax.grad(slope))(0.7)

    assert_allclose(curvature(by_run), curvature(by_steps), rtol=1e-9)
