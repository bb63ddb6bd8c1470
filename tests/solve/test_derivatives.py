"""Implicit derivatives against those of the closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxals

T = jnp.array([[1.0, 0], [0, 1], [1, 1]])


def same(found, expected):
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, expected)


def normal(seed, *shapes):
    generator = np.random.default_rng(seed)
    return [jnp.asarray(generator.normal(size=shape)) for shape in shapes]


def test_tall_solve_also_from_a_start_that_solves():
    slope = jax.jit(jax.grad(lambda b, x0: jaxals.solve(T, b, x0).x.sum()))
    for b, x0 in (([1.0, 2, 3], [0.0, 0]), ([1.0, 2, 3], [1.0, 2]), ([0.0, 0, 0], [0.0, 0])):
        same(slope(jnp.array(b), jnp.array(x0)), np.array([1, 1, 2]) / 3)


def test_wide_solve_in_every_argument():
    arguments = normal(0, (2, 4), (2,), (4,))
    found = jax.grad(lambda *a: jnp.sum(jaxals.solve(*a, rtol=1e-11).x ** 3), (0, 1, 2))
    closed = jax.grad(
        lambda A, b, x0: jnp.sum((x0 + jnp.linalg.pinv(A) @ (b - A @ x0)) ** 3), (0, 1, 2)
    )
    same(jax.jit(found)(*arguments), jax.jit(closed)(*arguments))


def test_sparse_ridge_in_forward_mode():
    values, b, *tangents = normal(1, (15,), (5,), (15,), (5,))
    places = np.argwhere(np.ones((5, 3)))

    def found(values, b, ridge):
        return jaxals.lstsq(BCOO((values, places), shape=(5, 3)), b, ridge, rtol=1e-11).x

    def closed(values, b, ridge):
        A = values.reshape(5, 3)
        return jnp.linalg.solve(A.T @ A + ridge * jnp.eye(3), A.T @ b)

    same(*(jax.jvp(f, (values, b, 0.7), (*tangents, 1.0)) for f in (found, closed)))


def test_second_derivative_of_a_complex_positive_definite_solve():
    real, imaginary, b = normal(2, (3, 3), (3, 3), (3,))
    root = real + 1j * imaginary

    def curvature(solve):
        def loss(shift):
            return solve(root @ root.conj().T + shift * jnp.eye(3), b + 1j * shift)[0].real

        return jax.jit(jax.grad(jax.grad(loss)))(0.5)

    found = curvature(lambda A, b: jaxals.solve(A, b, rtol=1e-11, assume_a="pos").x)
    same(found, curvature(jnp.linalg.solve))


def test_a_derivative_that_would_be_wrong_is_refused():
    bounded = jaxals.sp(bounds=(0, None))
    with pytest.raises(TypeError, match="no implicit derivative"):
        jax.grad(lambda b: jaxals.solve(T, b, method=bounded).x.sum())(jnp.ones(3))
    with pytest.raises(TypeError, match="NumPy function"):
        jax.grad(lambda b: jaxals.solve(lambda i: np.asarray(T)[i], b).x.sum())(jnp.ones(3))
