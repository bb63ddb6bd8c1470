"""Matrices that are known only by their products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxals
from jaxals._matrices import base
from jaxals._solve import inputs

N = 2100  # too large to be written out under a trace


def chain(shift):
    """The tridiagonal matrix (-1, 2 + shift, -1)."""

    def times(x):
        return (2 + shift) * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0))

    return jaxals.operator(times, (N, N))


def by_lapack(shift, b):
    return scipy.linalg.solve_banded((1, 1), np.outer([-1, 2 + shift, -1], np.ones(N)), b)


@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (900, 300), (300, 900)], ids=str)
@pytest.mark.parametrize("kind", ["scipy", "jax"])
def test_complex_least_squares(kind, shape, ridge):
    generator, (m, n) = np.random.default_rng(0), shape
    A, b = generator.normal(size=(m, n, 2)) @ [1, 1j], generator.normal(size=(m, 2))
    given = aslinearoperator(A) if kind == "scipy" else jaxals.operator(lambda x: A @ x, shape)
    expected = np.linalg.lstsq(np.r_[A, ridge**0.5 * np.eye(n)], np.pad(b, ((0, n), (0, 0))))[0]
    solution = jaxals.lstsq(given, b, ridge)
    assert solution.converged.all()
    assert_allclose(solution.x, expected, atol=1e-12)


@pytest.mark.parametrize("assume_a", ["pos", None])
def test_a_large_operator_eagerly_and_under_jit_and_grad(assume_a):
    b = np.cos(np.arange(N))

    def solve(shift, b):
        return jaxals.solve(chain(shift), b, assume_a=assume_a)

    x = by_lapack(0.5, b)
    for solution in (solve(0.5, b), jax.jit(solve)(0.5, b)):
        assert solution.converged
        assert solution.picked == ("CG" if assume_a else "CGLS")
        assert_allclose(solution.x, x, atol=1e-13)
    slopes = jax.grad(jax.jit(lambda *a: solve(*a).x @ b), (0, 1))(0.5, b)
    assert_allclose(slopes[0], -x @ x)
    assert_allclose(slopes[1], x, atol=1e-12)


@pytest.mark.parametrize("wide", [False, True], ids=["tall", "wide"])
def test_a_large_ridge_problem_under_jit_and_vmap(wide):
    b = np.sin(np.arange(N if wide else 2 * N))
    fold, copy = (lambda x: x[:N] + 2 * x[N:]), (lambda x: jnp.concatenate([x, 2 * x]))
    A = jaxals.operator(fold, (N, 2 * N)) if wide else jaxals.operator(copy, (2 * N, N))
    ridges = np.array([0.0, 1.5])
    x = jax.jit(jax.vmap(lambda ridge: jaxals.lstsq(A, b, ridge).x))(ridges)
    assert_allclose(x, (copy(b) if wide else fold(b)) / (5 + ridges[:, None]), atol=1e-13)


def test_a_row_function_too_large_to_write_out_is_read_in_bands(monkeypatch):
    monkeypatch.setattr(inputs, "ROOM", 0)
    monkeypatch.setattr(base, "_BAND_ENTRIES", 9)  # three rows, so the last band is short
    generator = np.random.default_rng(0)
    A, b = generator.normal(size=(7, 3)), generator.normal(size=(7, 2))
    solution = jax.jit(lambda A, b: jaxals.lstsq(lambda i: A[i], b))(A, b)
    assert solution.converged.all() and solution.picked == "CGLS"
    assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], rtol=1e-12)


def test_an_operator_under_a_jit_that_traces_no_argument():
    solve = jax.jit(lambda: jaxals.solve(jaxals.operator(jnp.cumsum, (3, 3)), np.ones(3)).x)
    assert_allclose(solve(), [1, 0, 0], atol=1e-15)


def test_a_small_operator_is_differentiated_in_what_it_closes_over():
    def first(weight):
        return jaxals.solve(jaxals.operator(lambda x: weight * jnp.cumsum(x), (3, 3)), [4, 5, 6]).x[
            0
        ]

    assert_allclose(jax.grad(first)(2.0), -1)


def test_a_small_operator_under_jit_needs_no_transpose():
    def times_four(v):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, v))[1]

    A = jaxals.operator(times_four, (3, 3))
    assert_allclose(jax.jit(lambda b: jaxals.solve(A, b).x)(A @ np.ones(3)), 1)


def test_a_scipy_operator_under_jit():
    A = aslinearoperator(np.array([[2.0, 1], [0, 4]]))
    assert_allclose(jax.jit(lambda b: jaxals.solve(A, b).x)(np.array([4.0, 8])), [1, 2])
    with pytest.raises(TypeError, match="cannot differentiate"):
        jax.grad(lambda b: jaxals.solve(A, b).x[0])(np.ones(2))


def test_an_operator_without_an_adjoint():
    small, large = (LinearOperator((n, n), lambda x: 2 * x, dtype=float) for n in (5, 500))
    assert_allclose(jaxals.solve(small, np.ones(5)).x, 0.5)
    assert_allclose(jaxals.solve(large, np.ones(500), assume_a="pos").x, 0.5)
    with pytest.raises(TypeError, match="without rmatvec"):
        jaxals.solve(large, np.ones(500))


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_a_function_of_a_vector_is_told_how_to_pass_itself(xp):
    for size in (2, 5):
        A = xp.eye(size)
        with pytest.raises((TypeError, ValueError), match=r"must return rows.*jaxals\.operator"):
            jaxals.solve(lambda v, A=A: A @ v, np.ones(size))


@pytest.mark.parametrize(
    ("function", "shape", "error", "words"),
    [
        (np.eye(3), (3, 3), TypeError, "function must"),
        (jnp.cumsum, 3, ValueError, "shape must"),
        (jnp.diff, (3, 3), ValueError, r"must return a vector of shape \(3,\)"),
        (lambda x: x + 1, (3, 3), ValueError, "must be linear"),
        (lambda x: x * jnp.nan, (3, 3), ValueError, "must be finite"),
    ],
)
def test_a_bad_operator_is_named(function, shape, error, words):
    with pytest.raises(error, match=words):
        jaxals.solve(jaxals.operator(function, shape), np.ones(3))
