"""Matrices that are read in place, or computed row by row."""

import gc
import tracemalloc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxals
from jaxals import problems


@pytest.fixture(scope="module")
def tall():
    return problems.gaussian(200_000, 30)


def test_a_memmap_is_not_copied_or_kept(tall, tmp_path):
    np.save(tmp_path / "A.npy", tall.A)
    jaxals.solve(tall.A, tall.b, rtol=1e-9)  # compiles
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    tracemalloc.start()
    solution = jaxals.solve(A, tall.b, rtol=1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(solution.x, tall.x, atol=1e-7)
    assert peak < A.nbytes / 4
    alive = weakref.ref(A)
    del A
    gc.collect()
    assert alive() is None


def test_nan_in_a_row_that_no_sample_holds_is_found(tall):
    A = tall.A.copy()
    A[123_457, 3] = np.nan
    with pytest.raises(ValueError, match="A must be finite, but it holds NaN"):
        jaxals.solve(A, tall.b)


def test_least_squares_on_an_array_in_place(tall):
    A, b, _ = problems.noisy(tall, 0.5)
    solution = jaxals.lstsq(np.asfortranarray(A), b, 3.0, rtol=1e-10)
    assert_allclose(solution.x, np.linalg.solve(A.T @ A + 3 * np.eye(30), A.T @ b), atol=1e-8)


def test_only_sampled_rows_and_one_check_are_read(tall):
    read = []

    def rows(indices):
        read.append(len(np.asarray(indices)))
        return tall.A[indices]

    assert jaxals.solve(rows, tall.b, rtol=1e-9).converged
    assert sum(read) < 1.01 * len(tall.b)


def test_a_fault_in_the_function_reaches_the_caller(tall):
    def rows(indices):
        if 150_001 in np.asarray(indices):
            raise OSError("the disk is gone")
        return tall.A[indices]

    with pytest.raises(OSError, match="the disk is gone"):
        jaxals.solve(rows, tall.b)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_a_kernel_given_by_its_rows(xp):
    points = np.linspace(0, 3, 30)
    B = np.stack([np.sin(points), points], axis=1)

    def rows(indices):
        near = xp.exp(-((xp.asarray(points)[indices][:, None] - points[None, :]) ** 2))
        return near + 0.1 * (indices[:, None] == np.arange(30)[None, :])

    solve = jax.jit(lambda B: jaxals.solve(rows, B, rtol=1e-10, assume_a="pos").x)
    assert_allclose(solve(B), np.linalg.solve(rows(np.arange(30)), B), atol=1e-8)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_least_squares_on_a_wide_complex_function(xp):
    generator = np.random.default_rng(0)
    A, b = generator.normal(size=(5, 8, 2)) @ [1, 1j], generator.normal(size=5)
    A[4] = A[3]
    solution = jaxals.lstsq(lambda indices: xp.asarray(A)[indices], b, rtol=1e-11)
    assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], atol=1e-9)


def test_a_function_is_read_as_it_is_now():
    def rows(indices):
        return weight * jnp.eye(2)[indices]

    for weight in (1.0, 2.0):
        assert_allclose(jaxals.solve(rows, [1, 2]).x, np.array([1, 2]) / weight)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_row_numbers_have_64_bits(xp):
    k = np.arange(60_000)
    solution = jaxals.lstsq(lambda i: xp.stack([i**2, i / 50], axis=1), 3 * k**2 + k / 10)
    assert_allclose(solution.x, [3, 5], rtol=1e-9)


def test_64_bits_that_are_on_only_in_a_context(tall):
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            for solve in (jaxals.lstsq, jax.jit(jaxals.lstsq)):
                assert_allclose(solve(tall.A, tall.b).x, tall.x, atol=1e-13)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_without_jit():
    with jax.disable_jit():
        assert_allclose(jaxals.solve([[2.0, 0], [0, 4]], [2, 8]).x, [1, 2])
        assert_allclose(jax.grad(lambda b: jaxals.solve([[2.0]], b).x[0])(jnp.ones(1)), 0.5)
