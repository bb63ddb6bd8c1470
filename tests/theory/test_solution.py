"""x* against its formula, written with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxals import sketches, theory

rng = np.random.default_rng(0)
A = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 3))
b, x0 = rng.normal(size=6), rng.normal(size=3)  # no solution, and a null space
B = np.cov(rng.normal(size=(3, 9)))
forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


def nearest(A, b, B):
    pulled = np.linalg.solve(B, A.conj().T)
    return x0 - pulled @ np.linalg.pinv(A @ pulled, rtol=1e-12) @ (A @ x0 - b)


@forms
@pytest.mark.parametrize("metric", [None, np.diag(B), B], ids=["I", "diagonal", "full"])
def test_it_is_the_least_squares_point_nearest_the_start(form, metric):
    turned = A * np.exp(1j * np.arange(3))
    system = sketches.gaussian(form(turned), b, B=metric)
    full = np.eye(3) if metric is None else np.diag(metric) if metric.ndim == 1 else metric
    assert_allclose(theory.solution(system, x0), nearest(turned, b, full), atol=1e-10)
    if metric is B:
        assert_allclose(jax.jit(theory.solution)(system, x0), nearest(turned, b, B), atol=1e-10)


@forms
def test_families_whose_B_comes_from_A(form):
    assert_allclose(
        theory.solution(sketches.gaussian_ls(form(A), b), x0), nearest(A, b, np.eye(3)), atol=1e-11
    )
    assert_allclose(theory.solution(sketches.gaussian_pd(form(B), B @ x0)), x0, atol=1e-11)


def test_extended_has_the_least_squares_solution():
    assert_allclose(theory.solution(sketches.extended(A, b)), np.linalg.pinv(A, rtol=1e-12) @ b)


@forms
def test_a_family_with_its_own_B(form, own_family):
    system = own_family(form(A), b, np.diag(B))
    assert_allclose(theory.solution(system, x0), nearest(A, b, np.diag(np.diag(B))), atol=1e-9)


def test_large_sparse_systems():
    n = 100_000
    x = np.random.default_rng(1).normal(size=n)
    band = scipy.sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(n, n))
    assert_allclose(theory.solution(sketches.gaussian(band, band @ x)), x, atol=1e-10)
    n = 5000  # too ill-conditioned for 1000 steps of conjugate gradients
    laplacian = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    system = sketches.gaussian_pd(laplacian, laplacian @ x[:n])
    assert_allclose(theory.solution(system), x[:n], atol=1e-7)


def test_derivatives_at_repeated_singular_values():
    slope = jax.grad(lambda A: theory.solution(sketches.gaussian(A, jnp.array([1.0, 2]))).sum())
    assert_allclose(jax.jit(slope)(np.eye(2)), [[-1, -2], [-1, -2]])


def test_refusals():
    with pytest.raises(ValueError, match="inequalities"):
        theory.solution(sketches.inequalities(A, b))
    with pytest.raises(TypeError, match="system must come from"):
        theory.solution(A)
    system = sketches.gaussian(scipy.sparse.csr_array(A), b)
    with pytest.raises(ValueError, match=r"x0 must have shape \(3,\)"):
        theory.solution(system, np.ones(4))


def test_a_sparse_solution_has_its_derivative():
    system = sketches.gaussian(scipy.sparse.csr_array(A), b)
    slope = jax.jit(jax.grad(lambda x0: theory.solution(system, x0).sum()))(x0)
    assert_allclose(slope, 1 - (np.linalg.pinv(A, rtol=1e-12) @ A).sum(axis=0), atol=1e-10)
