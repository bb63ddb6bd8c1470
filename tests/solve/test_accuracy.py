"""The default answer beside LAPACK's, NIST's and closed forms."""

import itertools
import re

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import jaxals
from jaxals import Status, io, problems

EPS = np.finfo(float).eps


def error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)


def backward_error(A, b, x):
    """Karlson and Walden's estimate, relative to |A|."""
    _, s, Vh = np.linalg.svd(A, full_matrices=False)
    r, size = b - A @ x, np.linalg.norm(x) + np.linalg.norm(b) / s[0]
    return (
        np.linalg.norm(Vh @ A.conj().T @ r / np.hypot(s * size, np.linalg.norm(r) + 1e-99)) / s[0]
    )


def with_spectrum(generator, shape, values, is_complex=False):
    U, V = (
        np.linalg.qr(generator.normal(size=(size, len(values), 2)) @ [1, 1j if is_complex else 0])[
            0
        ]
        for size in shape
    )
    return (U * values) @ V.conj().T, U


def second_difference(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()


@pytest.mark.parametrize(
    "shape", [(30, 8), (8, 30), (40, 40), (500, 150), (150, 500), (7000, 40), (40, 7000)], ids=str
)
def test_backward_stable_over_rank_scaling_residual_and_condition(shape):
    generator, (m, n) = np.random.default_rng(shape), shape
    conditions = [1, 1e4, 1e8, 1e12] * (8 if m * n < 2000 else 1)
    for condition, deficient, decades in itertools.product(conditions, [0, 1], [0, 6]):
        rank = min(shape) // (1 + deficient)
        values = np.geomspace(1, 1 / condition, rank)
        A, U = with_spectrum(generator, shape, values, generator.random() < 0.3)
        b, noise = A @ generator.normal(size=n), generator.normal(size=m)
        noise = noise - U @ (U.conj().T @ noise) * (generator.random() < 0.5)
        b = b + generator.choice([0, 1e-10, 1e-4, 1]) * np.linalg.norm(b) / m**0.5 * noise
        units = 10 ** generator.uniform(-decades, decades, n)
        form = scipy.sparse.csr_array if generator.random() < 0.3 else np.asarray

        solution = jaxals.lstsq(form(A * units), b)
        x, expected = np.asarray(solution.x) * units, np.linalg.lstsq(A, b, rcond=3e-14)[0]
        assert backward_error(A, b, x) <= 10 * max(backward_error(A, b, expected), EPS)
        # Wedin's bound says where the data leave no digit of x.
        misfit = np.linalg.norm(b - A @ expected) / np.linalg.norm(expected) * (rank < m)
        assert solution.converged or EPS * condition**2 * misfit > 1e-2
        if solution.converged and (rank == n or decades == 0):
            assert error(x, expected) <= 30 * solution.error_estimate + 1e-14


NIST = {"Norris": 1, "Pontius": 2, "Filip": 10, "Wampler1": 5, "Wampler2": 5, "Wampler4": 5}


@pytest.mark.parametrize("name", [*NIST, "Longley"])
def test_certified_regressions(data, name):
    text = (data / "nist" / "linear" / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)", text, re.MULTILINE), float)
    table = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    y, t = table[:, 0], table[:, 1:]
    A = t ** np.arange(NIST[name] + 1) if name in NIST else np.column_stack([t[:, 0] ** 0, t])

    def digits(x):
        return -np.log10(max(abs(np.asarray(x) / certified - 1).max(), 1e-15))

    sizes, solution = np.linalg.norm(A, axis=0), jaxals.lstsq(A, y)
    assert solution.converged
    assert digits(solution.x) >= digits(np.linalg.lstsq(A / sizes, y)[0] / sizes) - 1
    assert digits(solution.x) >= {"Longley": 10, "Wampler1": 9, "Filip": 7}.get(name, 0)


@pytest.mark.parametrize("rtol", [None, 1e-5])
@pytest.mark.parametrize("name", ["illc1033.mtx", "photogrammetry.mat"])
def test_ill_conditioned_public_problems(data, name, rtol):
    A, b = io.load(data / "matrices" / name)
    solution = jaxals.lstsq(A, b, rtol=rtol)
    assert solution.converged
    assert error(solution.x, np.linalg.lstsq(A.toarray(), b)[0]) < (1e-3 if rtol else 1e-6)


@pytest.mark.parametrize("ridge", [1e-2, 1e-9, 1e-20, 1e-40])
@pytest.mark.parametrize("kind", ["tall", "wide", "very tall"])
def test_a_ridge_on_dependent_columns(kind, ridge):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(9000 if kind == "very tall" else 200, 30))
    A = X[:50] @ generator.normal(size=(30, 150)) if kind == "wide" else np.c_[X, 10 * X[:, :10]]
    b, (U, s, Vt) = generator.normal(size=len(A)), np.linalg.svd(A, full_matrices=False)
    expected = Vt[:30].T @ (s[:30] / (s[:30] ** 2 + ridge) * (b @ U[:, :30]))
    solution = jaxals.lstsq(A, b, ridge, x0=np.ones(A.shape[1]))
    assert solution.converged
    assert error(solution.x, expected) < 1e-9


@pytest.mark.parametrize("shape", [(20, 5), (5, 20)], ids=str)
@pytest.mark.parametrize("ridge", [1e4, 1e8, 1e40])
def test_a_ridge_that_dwarfs_the_matrix(shape, ridge):
    A, b, _ = problems.gaussian(*shape)
    expected = np.linalg.solve(A.T @ A + ridge * np.eye(shape[1]), b @ A)
    assert error(jaxals.lstsq(A, b, ridge).x, expected) < 1e-12


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)], ids=str)
def test_under_jit_any_ridge_rank_and_condition(shape):
    generator, solve = np.random.default_rng(6), jax.jit(jaxals.lstsq)
    for rank, ridge in itertools.product([12, 7], [0.0, 1e-40, 1e-20, 1e-9, 1.0, 1e8, 1e40]):
        A, b = (
            with_spectrum(generator, shape, np.ones(rank))[0].real,
            generator.normal(size=shape[0]),
        )
        solution = solve(A, b, ridge)
        assert solution.converged
        assert error(solution.x, b @ A / (1 + ridge)) < min(solution.error_estimate, 1e-13)
    for condition in [1e4, 1e8, 1e12] * 5:
        A, U = (M.real for M in with_spectrum(generator, shape, np.geomspace(1, 1 / condition, 9)))
        noise = generator.normal(size=shape[0])
        b = A @ generator.normal(size=shape[1]) + noise - U @ (U.T @ noise)
        assert backward_error(A, b, np.asarray(solve(A, b, 0.0).x)) < 10 * EPS


def test_a_line_through_timestamps():
    k = np.arange(40)
    solution = jaxals.lstsq(np.c_[k**0, 1.7e9 + 60 * k], 10 + k / 2)
    assert solution.converged
    assert_allclose(solution.x, [10 - 1.7e9 / 120, 1 / 120], rtol=1e-7)


def test_a_line_in_single_precision():
    k = np.arange(8000, dtype=np.float32)
    solution = jaxals.lstsq(np.c_[k**0, k], 500 + 700 * k)
    assert solution.converged
    assert solution.x.dtype == np.float32
    assert_allclose(solution.x, [500, 700], rtol=1e-5)


@pytest.mark.parametrize("assume_a", ["pos", None])
@pytest.mark.parametrize("rtol", [None, 1e-5])
@pytest.mark.parametrize(
    ("n", "form"),
    [(80, np.asarray), (80, scipy.sparse.csr_array), (300, aslinearoperator)],
    ids=["dense", "sparse", "operator"],
)
def test_huge_equations_do_not_hide_the_others(n, form, rtol, assume_a):
    A, b = second_difference(n).toarray(), np.zeros(n)
    A[[0, -1], [0, -1]] += 1e12
    b[[0, -1]] = 1e12, 3e12
    solution = jaxals.solve(form(A), b, rtol=rtol, assume_a=assume_a)
    assert solution.converged
    assert_allclose(solution.x, np.linspace(1, 3, n), rtol=1e-3 if rtol else 1e-9)


@pytest.mark.parametrize("shape", [(30, 30), (60, 20), (20, 60), (6000, 20)], ids=str)
def test_the_units_of_equations_and_unknowns_do_not_matter(shape):
    generator, (m, n) = np.random.default_rng(1), shape
    A, x = generator.normal(size=shape), generator.normal(size=n)
    rows, columns = 10 ** generator.uniform(-12, 12, m), 10 ** generator.uniform(-12, 12, n)
    by_rows = jaxals.solve(rows[:, None] * A, rows * (A @ x))
    assert by_rows.converged
    assert error(by_rows.x, np.linalg.pinv(A) @ A @ x) < 1e-11
    both = jaxals.solve(rows[:, None] * A * columns, rows * (A @ x))
    assert both.converged
    assert error(A @ (both.x * columns), A @ x) < 1e-11


def test_a_tiny_column_beside_dependent_ones():
    u, v, w = np.random.default_rng(2).normal(size=(3, 50))
    solution = jaxals.lstsq(np.c_[u, 2 * u, 1e-12 * v, w], 5 * u + v + w, x0=[2, -1, 0, 0])
    assert_allclose(solution.x, [3, 1, 1e12, 1], rtol=1e-12)
    assert "rank deficient" in solution.message


@pytest.mark.parametrize(
    ("n", "form"),
    [(80, np.asarray), (80, scipy.sparse.csr_array), (1500, scipy.sparse.csr_array)],
    ids=["dense", "sparse", "larger"],
)
def test_a_semidefinite_matrix_gets_the_shortest_solution(n, form):
    generator = np.random.default_rng(3)
    steps = np.diff(np.eye(n), axis=0) if n == 80 else None
    if steps is None:
        # A graph whose degrees vary widely, so that the solver is tempted to scale it.
        edges = np.c_[np.repeat(np.arange(1, n), 4), generator.integers(n, size=4 * n - 4)]
        edges[::4, 1] = 0
        steps = np.eye(n)[edges[:, 0]] - np.eye(n)[edges[:, 1]]
    A, x = steps.T @ steps, generator.normal(size=n)
    solution = jaxals.solve(form(A), A @ x, assume_a="pos")
    assert solution.converged
    assert_allclose(solution.x, x - x.mean(), atol=1e-9)


@pytest.mark.parametrize("condition", [2e5, 1e9, 1e12])
@pytest.mark.parametrize("shape", [(60, 60), (120, 50), (3000, 50)], ids=str)
def test_solvable_systems_converge_for_every_key(shape, condition):
    A, b, x = problems.spectrum(*shape, np.geomspace(1, 1 / condition, shape[1]))
    for seed in range(8):
        solution = jaxals.solve(A, b, key=jax.random.key(seed))
        assert solution.converged
        assert error(solution.x, x) < 10 * EPS * condition
        assert 0.1 < solution.condition_estimate / condition < 10
        assert ("Few digits" in solution.message) <= (condition == 1e12)


def test_an_answer_without_a_correct_digit_has_not_converged():
    generator = np.random.default_rng(4)
    A, U = with_spectrum(generator, (100, 10), np.geomspace(1, 1e-12, 10))
    noise = generator.normal(size=100)
    b = A @ np.ones(10) + noise - U @ (U.T @ noise)
    for rtol in (None, 1e-5):
        solution = jaxals.lstsq(A, b, rtol=rtol)
        assert error(solution.x, np.ones(10)) > 1
        assert solution.status is Status.STALLED
        assert "no digit" in solution.message
    assert "Few digits" in jaxals.solve(scipy.linalg.hilbert(10), np.ones(10)).message


@pytest.mark.parametrize("n", [12, 14, 30])
def test_a_spectrum_that_runs_into_rounding(n):
    A = scipy.linalg.hilbert(n)
    hopeless, smooth = jaxals.solve(A, np.ones(n)), jaxals.solve(A, A.sum(axis=1))
    assert error(hopeless.x, scipy.linalg.invhilbert(n).sum(axis=1)) > 0.5
    assert "no digit" in hopeless.message
    assert smooth.converged
    assert error(smooth.x, np.ones(n)) < 1e-2
    assert "Few digits" in smooth.message


@pytest.mark.parametrize("m", [200, 20_000])
def test_columns_that_are_dependent_in_single_precision(m):
    generator = np.random.default_rng(5)
    X, b = (generator.normal(size=size).astype(np.float32) for size in ((m, 30), m))
    A = np.c_[X, X[:, :5] @ X[:5, :5]]
    solution = jaxals.lstsq(A, b)
    assert solution.converged
    assert error(solution.x, np.linalg.lstsq(A.astype(float), b, rcond=1e-5)[0]) < 1e-5


def test_a_start_near_underflow_goes_to_zero():
    solution = jaxals.solve([[2, 1], [1, 3]], [0, 0], x0=[1e-280, 0])
    assert solution.converged
    assert_array_equal(solution.x, [0, 0])


def test_single_precision_is_judged_in_double():
    A, b = scipy.linalg.hilbert(4).astype(np.float32), np.ones(4, np.float32)
    solution = jaxals.solve(A, b, rtol=1e-7, assume_a="pos")
    residual = np.linalg.norm(b - A.astype(float) @ np.asarray(solution.x, float))
    assert residual > 2e-7
    assert not solution.converged
    assert_allclose(solution.residual_norm, residual, rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("shape", [(5, 3), (3, 3), (3, 5)], ids=str)
def test_the_zero_matrix(shape, form):
    A, b, x0 = form(np.zeros(shape)), np.ones(shape[0]), np.arange(shape[1])
    solution = jaxals.lstsq(A, b, x0=x0)
    assert solution.converged
    assert_array_equal(solution.x, x0)
    assert_array_equal(jaxals.lstsq(A, b, 1.0, x0).x, 0 * x0)
    assert jaxals.solve(A, b).status is Status.STALLED


def test_equations_that_agree_to_six_digits_still_converge():
    A, b, x = problems.gaussian(5000, 30)
    solution = jaxals.solve(A, b * (1 + 1e-6 * np.cos(np.arange(5000))))
    assert solution.converged
    assert error(solution.x, x) < 1e-6


def test_a_right_hand_side_outside_the_range_gives_zero():
    solution = jaxals.lstsq([[1.0, 2], [2, 4], [3, 6]], [0.1, 0.1, -0.1])
    assert solution.converged
    assert_allclose(solution.x, 0, atol=1e-16)
