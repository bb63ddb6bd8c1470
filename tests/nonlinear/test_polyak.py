"""`polyak` beside optax, and beside ALS on the same equations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxals
from jaxals import nonlinear, sampling

ROWS = np.random.default_rng(0).normal(size=(12, 3))
START = {"w": jnp.array([1.0, -2.0]), "more": (jnp.array(0.5), None)}


def loss(params, row):
    return jnp.logaddexp(0, row[:2] @ params["w"] + row[2] * params["more"][0])


def flat(params):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def trained(optimiser):
    def step(carry, row):
        value, grads = jax.value_and_grad(loss)(carry[0], row)
        updates, state = optimiser.update(grads, carry[1], carry[0], value=value, unused=1)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (START, optimiser.init(START)), ROWS)[0][0]


@pytest.mark.parametrize("rho", [0.5, np.inf])
def test_without_the_multiplier_it_is_optaxs(rho):
    ours = nonlinear.polyak(rho, augmented=False, f_min=0.1)
    theirs = optax.polyak_sgd(np.inf, f_min=0.1, eps=1 / rho)
    np.testing.assert_allclose(flat(trained(ours)), flat(trained(theirs)), rtol=1e-10)


@pytest.mark.parametrize("rho", [0.5, optax.linear_schedule(0.1, 2.0, 8)])
def test_with_it_it_is_als_and_works_in_a_chain(rho):
    system = nonlinear.equations(lambda x, r: loss({"more": x[:1], "w": x[1:]}, r), ROWS, 3)
    method = jaxals.als(rho, 1.1, sampling.cyclic(), relaxation=0.5)
    state, _ = jaxals.run(method, system, method.init(system, jax.random.key(0), flat(START)), 12)
    chain = optax.chain(optax.zero_nans(), nonlinear.polyak(rho, 1.1), optax.scale(0.5))
    np.testing.assert_allclose(flat(trained(chain)), state.x, rtol=1e-6)  # optax's are float32


def test_rho_can_be_injected_and_differentiated():
    def final(rho):
        return trained(optax.inject_hyperparams(nonlinear.polyak)(rho))["w"][0]

    final = jax.jit(jax.value_and_grad(final))
    np.testing.assert_allclose(final(0.5)[1], (final(0.50001)[0] - final(0.49999)[0]) / 2e-5)


def test_each_leaf_keeps_its_type():
    grads = {"half": jnp.full(4, 300, jnp.float16), "single": jnp.full(1, 800, jnp.float32)}
    optimiser = nonlinear.polyak(np.inf)
    updates, _ = optimiser.update(grads, optimiser.init(grads), value=1e6)
    for name, g in grads.items():
        assert updates[name].dtype == g.dtype
        np.testing.assert_allclose(updates[name], -g, rtol=1e-6)


@pytest.mark.parametrize("rho", [1.0, np.inf])
def test_a_zero_gradient_takes_no_step_and_nan_shows(rho):
    optimiser, zero = nonlinear.polyak(rho), jnp.zeros(2)
    updates, state = optimiser.update(zero, optimiser.init(zero), value=3.0)
    assert not updates.any() and state.z == 0
    assert not optimiser.update(jax.grad(jnp.linalg.norm)(zero), state, value=0.0)[0].any()
    assert np.isnan(optimiser.update(zero, state, value=np.nan)[0]).all()
    assert np.isnan(optimiser.update(zero + np.inf, state, value=1.0)[0]).all()
    np.testing.assert_allclose(optimiser.update(zero + 1e200, state, value=1.0)[0], -5e-201)


def test_bad_input():
    with pytest.raises(ValueError, match="rho must be positive"):
        nonlinear.polyak(0.0)
    optimiser = nonlinear.polyak(1.0)
    with pytest.raises(TypeError, match="value=loss"):
        optimiser.update(START, optimiser.init(START))
    with pytest.raises(ValueError, match=r"value must have shape \(\)"):
        optimiser.update(START, optimiser.init(START), value=jnp.ones(3))
