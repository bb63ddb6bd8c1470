"""Fits in their own units, and data in the forms that users have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxals
from jaxals import methods, nonlinear

KEY = jax.random.key(0)


def decay(x, datum):
    return x[0] * jnp.exp(-datum[0] / x[1]) - datum[1]


def last(method, system, x0, steps=12):
    return jaxals.run(method, system, method.init(system, KEY, x0), steps)[0].x


@pytest.mark.parametrize(
    ("tau", "dtype", "size", "method"),
    [
        (2e-6, np.float64, 30, jaxals.sp()),
        (2e-14, np.float64, 3, jaxals.sp(momentum=0.1)),
        (2e-6, np.float64, 30, jaxals.ps(1e3)),
        (2e-6, np.float64, 30, jaxals.als(1e3)),
        (0.2, np.float32, 30, jaxals.sp()),
    ],
)
def test_unknowns_of_unlike_scale(tau, dtype, size, method):
    t = np.linspace(0, 4 * tau, 30, dtype=dtype)
    system = nonlinear.equations(decay, (t, 3000 * np.exp(-t / dtype(tau))), 2, size)
    found = last(method, system, np.array([3600, 0.8 * tau], dtype), 1000)
    assert_allclose(found, [3000, tau], rtol=1e3 * np.finfo(dtype).eps)


class Halved(methods.Update):
    def step(self, sketch, state):
        return state.replace(x=sketch.move(state.x, 0.3 * sketch.solve(sketch.residual(state.x))))


def test_unlike_scales_with_a_scaled_step_a_redundant_unknown_or_a_small_block():
    def shifted(x, datum):
        return decay(x, datum) + x[2] + x[3]

    t, x0 = np.linspace(0, 8e-6, 30), np.array([3600, 1.6e-6, 1, 5])
    data = t, 3000 * np.exp(-t / 2e-6) + 50
    system, method = (
        nonlinear.equations(shifted, data, 4, 30),
        methods.from_update(Halved(), np.inf),
    )
    assert_allclose(last(method, system, x0, 150), [3000, 2e-6, 23, 27], rtol=1e-9)
    with pytest.warns(UserWarning, match="columns of the Jacobian at x0 differ"):
        method.init(nonlinear.equations(shifted, data, 4, 2), KEY, x0)


def test_a_square_block_of_unevenly_scaled_equations():
    weights = np.float32([1e7, 1, 1e-3])
    A = weights[:, None] * (np.eye(3, dtype=np.float32) + 0.3)
    system = nonlinear.equations(lambda x, row: row @ (x**3 - 1), A, 3, 3)
    assert_allclose(last(jaxals.sp(), system, np.float32([2, 0.8, 1.5])), 1, rtol=1e-5)


def test_what_would_be_misread_or_inexact_is_pointed_out():
    pairs = [np.array([t, 2 * t - 1]) for t in np.linspace(1, 3, 12)]
    with pytest.warns(UserWarning, match="list of 12 items.*read as 2 equations"):
        nonlinear.equations(decay, pairs, 2)
    with pytest.warns(UserWarning, match="tuple of 12 items"):
        nonlinear.equations(decay, tuple(pairs), 2)
    with pytest.warns(UserWarning, match=r"data\[0\] is uint8, in which -t"):
        nonlinear.equations(decay, (np.arange(5, dtype=np.uint8), np.ones(5)), 2)
    line = nonlinear.equations(lambda x, d: x[0] * d[0] + x[1] - d[1], np.array(pairs), 2, 12)
    with pytest.warns(UserWarning, match="clipping its step does not find"):
        jaxals.sp(bounds=([-np.inf, 0], None)).init(line, KEY)
    scales = np.array([1e5, 1, 1e-5])
    with pytest.warns(UserWarning, match="diagonal of A spans"):
        nonlinear.inverse(scales[:, None] * (np.eye(3) + 0.3) * scales, 3)


def test_polyak_with_an_integer_and_with_huge_gradients():
    params = {"w": np.float32([1, 1]), "seen": np.int32(3)}
    gradient = jax.grad(lambda p: 1e20 * p["w"].sum(), allow_int=True)(params)
    optimiser = nonlinear.polyak(1.0)
    steps, _ = optimiser.update(gradient, optimiser.init(params), value=np.float32(2e20))
    after = optax.apply_updates(params, steps)
    assert after["seen"] == 3
    assert_allclose(after["w"], 0, atol=1e-6)
