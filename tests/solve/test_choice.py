"""Each solver is picked where it should be, and gets the right answer there."""

import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import threadpoolctl
from numpy.testing import assert_allclose

import jaxals
from jaxals import Status, problems


def error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)


def random_sparse(m, n, entries=8, seed=0):
    generator = np.random.default_rng(seed)
    places = np.repeat(np.arange(m), entries), generator.integers(n, size=m * entries)
    return scipy.sparse.csr_array((generator.normal(size=m * entries), places), (m, n))


def laplacian(side):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


@pytest.mark.parametrize(("condition", "words"), [(1e2, "Gram matrix"), (1e9, "sign sketch")])
def test_tall_least_squares_takes_little_memory(condition, words):
    generator = np.random.default_rng(0)
    mix = np.geomspace(1, 1 / condition, 110)[:, None] * generator.normal(size=(110, 110))
    A, b = generator.normal(size=(50_000, 110)) @ mix, generator.normal(size=50_000)
    tracemalloc.start()
    solution = jaxals.lstsq(A, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged
    assert words in solution.picked
    assert error(solution.x, np.linalg.lstsq(A, b, rcond=1e-15)[0]) < 1e-11 * condition
    assert peak < A.nbytes / 4


@pytest.mark.parametrize("ridge", [0.0, 1e-18])
def test_an_ill_conditioned_sparse_matrix_is_sketched(ridge):
    first, generator = random_sparse(20_000, 60, 3), np.random.default_rng(1)
    second = first.copy()
    second.data += np.geomspace(1, 1e-9, 60)[first.indices] * generator.normal(size=first.nnz)
    A, b = scipy.sparse.hstack([first, second]), generator.normal(size=20_000)
    solution = jaxals.lstsq(A, b, ridge)
    stacked = np.vstack([A.toarray(), ridge**0.5 * np.eye(120)])
    assert solution.converged
    assert solution.picked.endswith("sign sketch")
    assert error(solution.x, np.linalg.lstsq(stacked, np.pad(b, (0, 120)), 1e-15)[0]) < 1e-4


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_a_consistent_tall_system_is_sampled(dtype):
    A, b, x = problems.gaussian(20_000, 40, dtype=dtype)
    solution = jaxals.solve(A, np.c_[b, 2 * b])
    assert solution.converged.all()
    assert solution.picked == "block steps on samples of the rows"
    assert error(solution.x, np.c_[x, 2 * x]) < 30 * np.finfo(dtype).eps


@pytest.mark.parametrize("stored", [True, False], ids=["array", "function"])
def test_a_kernel_is_preconditioned_by_a_few_of_its_rows(stored):
    A, b, _ = problems.kernel(2100, dimension=2)
    solution = jaxals.solve(
        A if stored else lambda i: A[np.asarray(i)], b, rtol=1e-9, assume_a="pos"
    )
    assert solution.converged
    assert solution.picked == "CG preconditioned by randomly pivoted Cholesky"
    assert solution.steps < 25
    assert error(solution.x, np.linalg.solve(A, b)) < 1e-6


def test_a_dense_semidefinite_matrix_of_low_rank():
    F = np.random.default_rng(6).normal(size=(2100, 40))
    solution = jaxals.solve(F @ F.T, F @ F[0], assume_a="pos")
    assert solution.picked == "CG preconditioned by randomly pivoted Cholesky"
    assert error(solution.x, F @ np.linalg.solve(F.T @ F, F[0])) < 1e-11


@pytest.mark.parametrize("axis", [0, 1], ids=["rows", "columns"])
def test_units_in_a_large_sparse_square_system(axis):
    A, generator = random_sparse(15_000, 15_000, 3), np.random.default_rng(7)
    A, x = A + 6 * scipy.sparse.eye_array(15_000), generator.normal(size=15_000)
    units = 10 ** generator.uniform(-6, 6, 15_000)
    if axis == 0:
        found = jaxals.solve(A * units[:, None], units * (A @ x)).x
    else:
        found = jaxals.solve(A * units, A @ x).x * units
    assert error(found, x) < 1e-13


def test_a_dense_matrix_with_no_falling_spectrum_is_factored_in_the_end():
    v = np.random.default_rng(2).normal(size=2100)
    A = scipy.linalg.circulant(np.fft.irfft(np.geomspace(1, 1e-8, 1051)))
    solution = jaxals.solve(A, A @ v, assume_a="pos")
    assert solution.converged
    assert solution.picked.endswith("Cholesky or LU factorisation")
    assert error(solution.x, v) < 1e-6


@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_large_sparse_least_squares(ridge, decades):
    A, generator = random_sparse(24_000, 8000), np.random.default_rng(3)
    units, b = 10 ** generator.uniform(-decades, decades, 8000), generator.normal(size=(24_000, 2))
    solution = jaxals.lstsq(A * units, b, ridge)
    x = np.asarray(solution.x)
    assert solution.converged.all()
    assert solution.picked == "CGLS"
    gradient = A.T @ (b - A * units @ x) - ridge * x / units[:, None]
    assert abs(gradient / np.hypot(1, ridge / units)[:, None]).max() < 1e-11


def test_large_sparse_dependent_columns_get_the_nearest_solution():
    half, generator = random_sparse(20_000, 4000), np.random.default_rng(4)
    y, x0 = generator.normal(size=4000), generator.normal(size=8000)
    A = scipy.sparse.hstack([half, 300 * half])
    share = (y - x0[:4000] - 300 * x0[4000:]) / (1 + 300**2)
    solution = jaxals.lstsq(A, half @ y, x0=x0)
    assert solution.converged
    assert_allclose(solution.x, x0 + np.r_[share, 300 * share], atol=1e-10)


def test_a_large_wide_system_and_one_with_no_solution():
    A, y = random_sparse(24_000, 8000), np.random.default_rng(5).normal(size=(24_000, 1))
    x = A @ y[:8000, 0]
    assert error(jaxals.solve(A.T, A.T @ x).x, x) < 1e-13
    assert jaxals.solve(A, y[:, 0]).status is Status.STALLED


@pytest.mark.parametrize("wind", [0.0, 0.8], ids=["symmetric", "convection"])
def test_a_grid_operator(wind):
    A = laplacian(120) - wind / 2 * scipy.sparse.eye_array(14_400, k=1)
    A, b, x = problems.planted(A + wind / 2 * scipy.sparse.eye_array(14_400))
    solution = jaxals.solve(A, b)
    assert solution.converged
    assert error(solution.x, x) < 1e-11


def test_a_loose_tolerance_stops_early_but_not_on_a_useless_answer():
    A, b, x = problems.planted(laplacian(40))
    loose, tight = (
        jaxals.solve(scipy.sparse.linalg.aslinearoperator(A), b, rtol=rtol, assume_a="pos")
        for rtol in (1e-3, None)
    )
    assert loose.converged
    assert loose.steps < tight.steps
    assert error(loose.x, x) < 1e-2
    assert error(tight.x, x) < 1e-12


def test_a_small_problem_compiles_nothing():
    program = """
import jax, numpy as np, scipy.sparse, jaxals
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
A, b, x = jaxals.problems.gaussian(200, 50)
for s in (
    jaxals.solve(A, b, x0=0 * x, rtol=1e-8),
    jaxals.lstsq(scipy.sparse.csr_array(A), np.c_[b, b], 0.5),
    jaxals.solve(jax.device_put(A.T @ A), jax.device_put(x), assume_a="pos"),
    jaxals.solve(lambda i: A[i], b),
):
    assert np.all(np.asarray(s.converged)) and s.message and s.picked
print(sum("backend_compile" in name for name in events))
jax.numpy.sin(x)
print(sum("backend_compile" in name for name in events))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["0", "1"]


def test_solves_on_two_threads_leave_blas_as_it_was():
    A, b, x = problems.gaussian(50_000, 60)
    found = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        threads = [
            threading.Thread(target=lambda: found.append(jaxals.lstsq(A, b).x)) for _ in range(2)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert threadpoolctl.threadpool_info() == before
    assert_allclose(found, [x, x])
