"""`lstsq` against NumPy."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxals
from jaxals import io


def by_numpy(A, b, ridge):
    A = A.toarray() if scipy.sparse.issparse(A) else A
    n = A.shape[1]
    stacked = np.vstack([A, np.sqrt(ridge) * np.eye(n)])
    return np.linalg.lstsq(stacked, np.concatenate([b, np.zeros((n, *b.shape[1:]))]))[0]


@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("shape", [(20, 6), (6, 9)], ids=["tall", "wide"])
def test_complex_rank_deficient_with_two_right_hand_sides(shape, ridge):
    generator = np.random.default_rng(0)
    left, right, b = (
        generator.normal(size=(*size, 2)) @ [1, 1j]
        for size in ((shape[0], 4), (4, shape[1]), (shape[0], 2))
    )
    A = left @ right
    solution = jaxals.lstsq(A, b, ridge, rtol=1e-11)
    x = np.asarray(solution.x)
    assert solution.converged.all()
    assert_allclose(x, by_numpy(A, b, ridge), atol=1e-9)
    assert_allclose(solution.residual_norm, np.linalg.norm(b - A @ x, axis=0))
    assert (solution.normal_residual_norm <= 1e-11 * np.linalg.norm(A.conj().T @ b, axis=0)).all()


@pytest.mark.parametrize("method", [jaxals.sp(), jaxals.ridge(2.0)], ids=["columns", "ridge form"])
def test_a_given_method_solves_the_ridge_problem(method):
    generator = np.random.default_rng(1)
    A, b = scipy.sparse.csr_array(generator.normal(size=(12, 4))), generator.normal(size=12)
    solution = jaxals.lstsq(A, b, 0.5, rtol=1e-10, method=method)
    assert solution.converged
    assert_allclose(solution.x, by_numpy(A, b, 0.5), atol=1e-9)


@pytest.mark.parametrize("ridge", [0.0, 0.1])
@pytest.mark.parametrize("name", ["matrices/well1033.mtx", "libsvm/heart_scale", "libsvm/w1a"])
def test_public_data(data, name, ridge):
    A, b = io.load(data / name)
    solution, expected = jaxals.lstsq(A, b, ridge, rtol=1e-12), by_numpy(A, b, ridge)
    assert solution.converged
    assert np.linalg.norm(solution.x - expected) <= 1e-7 * np.linalg.norm(expected)


def test_a_negative_ridge_is_refused():
    with pytest.raises(ValueError, match="ridge"):
        jaxals.lstsq(np.eye(2), np.ones(2), ridge=-1)


DEPENDENT = np.array([[1.0, 2], [2, 4], [3, 6]])


def test_a_right_hand_side_that_spends_its_steps_takes_none_from_the_others():
    B = np.array([[1.0, 2, 3], [0.1, 0.1, -0.1]]).T  # A' sends the second to rounding
    solution = jaxals.lstsq(DEPENDENT, B, rtol=1e-10, max_steps=5)
    assert solution.converged[0]
    assert solution.steps.max() <= 5
    assert_allclose(solution.x[:, 0], [0.2, 0.4], atol=1e-3)


@pytest.mark.parametrize("method", [None, jaxals.ridge(1.0)], ids=["automatic", "ridge form"])
def test_the_ridge_form_does_not_lean_towards_the_start(method):
    A, b = np.array([[1.0, 0, 1], [0, 1, 1]]), np.array([1.0, 2])
    expected = by_numpy(A, b, 1.0)
    far, near = (jaxals.lstsq(A, b, 1.0, x0, 1e-9, method=method) for x0 in ([5, 5, 5], expected))
    assert_allclose(far.x, expected, atol=1e-8)
    assert (near.converged, near.steps) == (True, 0)


def test_a_given_method_is_not_called_converged_on_a_useless_x():
    A, b = np.array([[1, 1], [1, 1.001], [1, 0.999]]), np.array([0, 0.001, -0.001]) + 1
    misled = jaxals.lstsq(A, b, method=jaxals.sp())
    off = np.linalg.norm(misled.x - np.array([0, 1]))
    assert off > 0.1 and not misled.converged and "x is off by" in misled.message
    assert_allclose(misled.error_estimate, off)
    asked = jaxals.lstsq(A, b, rtol=1e-5, method=jaxals.sp())
    assert asked.converged and "Few digits" in asked.message
