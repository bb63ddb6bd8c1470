"""Implicit derivatives against those of the closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxals
from jaxals._solve import traced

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


DEPENDENT = np.array([[1.0, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1]])


@pytest.mark.parametrize("A", [DEPENDENT, DEPENDENT.T], ids=["tall", "wide"])
def test_a_small_ridge_on_dependent_columns(A):
    b, (U, s, Vt) = np.array([1.0, 2, 4, 6])[: len(A)], np.linalg.svd(A)

    @jax.jit
    def forward_and_reverse(ridge):
        _, slope = jax.linearize(lambda ridge: jaxals.lstsq(A, b, ridge).x, ridge)
        return slope(1.0), jax.vmap(jax.linear_transpose(slope, 1.0))(jnp.eye(len(Vt)))[0]

    for ridge in (0.0, 1e-8, 1e-3):
        expected = -Vt[:2].T @ (s[:2] / (s[:2] ** 2 + ridge) ** 2 * (b @ U[:, :2]))
        assert_allclose(forward_and_reverse(ridge), [expected, expected], atol=1e-6)


def test_a_derivative_that_cannot_be_trusted_warns():
    b = np.array([1.0, 2, 4, 6])
    with pytest.warns(RuntimeWarning, match="ridge is too small"):
        jax.grad(lambda ridge: jaxals.lstsq(DEPENDENT, b, ridge).x[0])(1e-15)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        jax.grad(lambda b: jaxals.solve(DEPENDENT, b).x[0])(b)


@pytest.mark.parametrize("shape", [(6, 4), (4, 6)], ids=["tall", "wide"])
def test_a_matrix_too_large_to_invert_in_jax(monkeypatch, shape):
    monkeypatch.setattr(traced, "_SMALL", 0)
    A, b = normal(6, shape, shape[:1])

    def slopes(solve):
        return jax.jit(jax.grad(lambda *a: jnp.sum(solve(*a) ** 3), (0, 1, 2)))(A, b, 0.3)

    closed = slopes(
        lambda A, b, ridge: jnp.linalg.solve(A.T @ A + ridge * jnp.eye(shape[1]), b @ A)
    )
    same(slopes(lambda *a: jaxals.lstsq(*a).x), closed)


def test_a_badly_scaled_column():
    A, b = normal(3, (30, 3), (30,))
    units = np.array([1e6, 1, 1])
    slope = jax.grad(lambda b: jaxals.lstsq(A * units, b, rtol=1e-10).x.sum())(b)
    assert_allclose(slope, (1 / units) @ np.linalg.pinv(A), atol=1e-13)


@pytest.mark.parametrize("shape", [(6, 4), (4, 6)], ids=["tall", "wide"])
def test_a_matrix_that_keeps_its_low_rank(shape):
    left, right, b, x0 = normal(4, (shape[0], 2), (2, shape[1]), shape[:1], shape[1:])

    def slopes(solve):
        def loss(left, right, b, x0):
            return jnp.sum(solve(left @ right, b, x0) ** 3)

        return jax.jit(jax.grad(loss, (0, 1, 2, 3)))(left, right, b, x0)

    found = slopes(lambda A, b, x0: jaxals.lstsq(A, b, x0=x0).x)
    same(found, slopes(lambda A, b, x0: x0 + jnp.linalg.pinv(A) @ (b - A @ x0)))


@pytest.mark.parametrize("ridge", [0.0, 0.4])
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)], ids=["tall", "wide"])
def test_second_derivative_of_complex_least_squares(shape, ridge):
    real, imaginary, turn, b = normal(5, shape, shape, shape, shape[:1])

    def closed(A, b, ridge):
        if shape[0] > shape[1]:
            return jnp.linalg.solve(A.conj().T @ A + ridge * jnp.eye(3), A.conj().T @ b)
        return A.conj().T @ jnp.linalg.solve(A @ A.conj().T + ridge * jnp.eye(3), b)

    def curvature(solve):
        def loss(t):
            x = solve(real + 1j * imaginary + t * turn, b + 1j * t, ridge and ridge * t)
            return jnp.sum(x**2).real

        return jax.jit(jax.jacfwd(jax.grad(loss)))(0.5)

    same(curvature(lambda *a: jaxals.lstsq(*a).x), curvature(closed))
