"""Fits in their own units, and data in the forms that users have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxals
from jaxals import nonlinear

KEY = jax.random.key(0)


def decay(x, datum):
    return x[0] * jnp.exp(-datum[0] / x[1]) - datum[1]


def last(method, system, x0, steps=12):
    return jaxals.run(method, system, method.init(system, KEY, x0), steps)[0].x


@pytest.mark.parametrize(
    ("tau", "dtype", "size", "method"),
    [
        (2e-6, np.float64, 30, jaxals.sp()),
        (2e-14, np.float64, 2, jaxals.sp(momentum=0.0)),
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


def test_unsigned_data_do_not_wrap_round_and_can_still_index():
    t, y = np.arange(0, 200, 5, dtype=np.uint8), 900 * jnp.exp(-np.arange(0, 200, 5) / 60)
    system = nonlinear.equations(lambda x, t: decay(x, (t, y[t // 5])), t, 2, 40)
    assert_allclose(last(jaxals.sp(), system, [800.0, 50.0]), [900, 60])


def test_what_would_be_misread_or_inexact_is_pointed_out():
    pairs = [np.array([t, 2 * t - 1]) for t in np.linspace(1, 3, 12)]
    with pytest.warns(UserWarning, match="list of 12 items.*read as 2 equations"):
        nonlinear.equations(decay, pairs, 2)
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
