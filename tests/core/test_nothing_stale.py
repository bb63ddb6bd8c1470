"""A result is what was asked for, or comes with a warning that says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxals
from jaxals import sampling, sketches
from tests.core.reference import FAMILIES, KEY, Family, close, finish, normal, path, stepped, x_of

A, B = FAMILIES["rows"].data()[:2]
EVERY = FAMILIES | {
    "extended": Family(sketches.extended, None),
    "inequalities": Family(sketches.inequalities, None),
}


@pytest.mark.parametrize("name", EVERY)
def test_a_system_with_new_data_is_the_system_of_those_data(name):
    A, b, _ = EVERY[name].data()
    forms = [np.asarray, scipy.sparse.csr_array][: 1 + (name in ("rows", "general", "columns"))]
    for form in forms:
        system, new = EVERY[name].build(form(A), b), form(A + np.eye(*A.shape))
        for found, wanted in (
            (system.replace(b=2 * b), EVERY[name].build(form(A), 2 * b)),
            (system.replace(A=new), EVERY[name].build(new, b)),
        ):
            jax.tree.map(close, found, wanted)


def test_a_new_geometry_is_taken_in_and_new_data_are_checked():
    S, other = normal(0, 2, 3, 7, 2)
    found = sketches.general(A, B, S).replace(S=other, B=np.arange(1, 6), G=[1, 2])
    jax.tree.map(close, found, sketches.general(A, B, other, np.arange(1, 6), [1, 2]))
    with pytest.raises(ValueError, match="positive definite"):
        sketches.coordinates(np.eye(2), [1, 1]).replace(A=-np.eye(2))
    with pytest.raises(ValueError, match=r"b must have shape \(7,\)"):
        sketches.rows(A, B).replace(b=B[:3])


@pytest.mark.parametrize("name", ["rows", "row_blocks", "general"])
def test_the_gradient_reaches_a_new_b(name):
    system = FAMILIES[name].build(A, B)

    def loss(b):
        return finish(jaxals.als(), system.replace(b=b), 8).x.sum()

    # From x0 = 0 the iterates are linear in b.
    close(jax.grad(loss)(B) @ B, finish(jaxals.als(), system, 8).x.sum())


def test_a_state_from_another_rho_is_pointed_out():
    system = sketches.rows(A, B)
    state, wanted = jaxals.als(1.0).init(system, KEY), finish(jaxals.als(1.0), system, 8).x

    def x(rho, state):
        return jaxals.run(jaxals.als(rho), system, state, 8)[0].x

    with pytest.warns(UserWarning, match="rho is ignored.*it is 5.0.*made with 1.0"):
        close(x(5.0, state), wanted)
    with pytest.warns(UserWarning, match="rho is ignored"):
        jaxals.als(5.0).step(system, state)
    with pytest.warns(UserWarning, match="rho is ignored.*traced"):
        close(jax.jit(lambda rho: x(rho, state))(5.0), wanted)
    with pytest.warns(UserWarning, match="rho is ignored.*derivative"):
        assert jax.grad(jax.jit(lambda *given: x(*given).sum()))(5.0, state) == 0
    close(jax.jit(x)(1.0, state), wanted)


def test_tune_says_why_a_parameter_did_not_move():
    system, start = sketches.rows(A, B), jaxals.ps(sampler=sampling.weighted(np.ones(7)))

    def loss(method, key):
        return jnp.sum(finish(method, system, 4, key=key).x ** 2)

    with pytest.warns(UserWarning, match="left weights as it was.*expected_error") as caught:
        found, _ = jaxals.tune(loss, start, KEY, ("weights", "rho"), steps=3)
    assert len(caught) == 1 and found.rho != 1
    close(found.sampler.weights, 1, 0)
    with pytest.warns(UserWarning, match="left relaxation as it was"):
        found, _ = jaxals.tune(
            lambda m, _: 1.0, jaxals.sp(relaxation=2), KEY, "relaxation", steps=2
        )
    assert found.relaxation == 2


class Saturating(sketches.System):
    p, q = 1, 7

    def residual(self, i, x):
        return (3 * jnp.tanh(self.A.to_dense()[i] @ x) - self.b[i])[None]

    def gram(self, i):
        return jnp.sum(self.A.to_dense()[i] ** 2).reshape(1, 1)

    def move(self, i, x, u):
        return x - u[0] * self.A.to_dense()[i]


class SaturatingRows(type(sketches.rows(A, B))):
    def residual(self, sketch, x):
        return jnp.tanh(super().residual(sketch, x))


def test_a_nonlinear_family_runs_as_it_steps():
    method = jaxals.als(sampler=sampling.greedy())
    for system in (Saturating.create(A, B), SaturatingRows.create(A, B, size=1, fresh=False)):
        states, infos = stepped(method, system, 24)
        close(path(method, system, 24), [state.x for state in states])
        losses = [jaxals.theory.loss(method, system, i, states[5].x, states[5].z) for i in range(7)]
        assert infos[5].index == np.argmax(losses)


def test_records_that_are_too_far_apart_are_pointed_out():
    system, method = sketches.rows(A, B), jaxals.sp()
    with pytest.warns(UserWarning, match="only step 0 is recorded.*every = 100"):
        assert len(jaxals.run(method, system, method.init(system, KEY), 10, 100, x_of)[1]) == 1
    with pytest.warns(UserWarning, match="only step 0 is recorded"):
        jaxals.sweep(method, system, KEY, 10, every=100, record=x_of)
