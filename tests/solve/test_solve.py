"""`solve` on small systems whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import jaxals
from jaxals import Status, problems, sampling, sketches
from jaxals._solve import traced

T = np.array([[1.0, 0], [0, 1], [1, 1]])
SOLVABLE, UNSOLVABLE = np.array([1.0, 2, 3]), np.array([1.0, 1, 0])
WIDE = np.array([[1.0, 0, 1], [0, 1, 1]])


def test_no_solution_stalls_and_points_to_lstsq():
    solution = jaxals.solve(T, UNSOLVABLE)
    assert not solution.converged
    assert solution.status is Status.STALLED
    assert "lstsq" in solution.message
    assert_allclose(solution.residual_norm, np.linalg.norm(UNSOLVABLE - T @ solution.x))
    assert_allclose(jaxals.lstsq(T, UNSOLVABLE, rtol=1e-10).x, [1 / 3, 1 / 3])


@pytest.mark.parametrize("method", [None, jaxals.sp()], ids=["automatic", "given"])
def test_success_on_the_last_allowed_step_is_success(method):
    none, one = (jaxals.solve([[3, 4]], [25], max_steps=k, method=method) for k in (0, 1))
    assert (none.status, none.steps) == (Status.OUT_OF_STEPS, 0)
    assert "max_steps" in none.message
    assert_array_equal(none.x, [0, 0])
    assert (one.status, one.steps) == (Status.CONVERGED, 1)
    assert_allclose(one.x, [3, 4])


@pytest.mark.parametrize(
    ("form", "method"),
    [(np.array, None), (scipy.sparse.csr_array, None), (np.array, jaxals.sp(sampling.greedy()))],
    ids=["dense", "sparse", "greedy"],
)
def test_zero_rows(form, method):
    A = form(np.array([[1.0, 0], [0, 0], [0, 1]]))
    good, bad = (jaxals.solve(A, [1, middle, 2], method=method) for middle in (0, 5))
    assert good.converged
    assert bad.status is Status.STALLED
    assert_allclose([good.x, bad.x], [[1, 2], [1, 2]])


def test_a_start_that_solves_is_returned_untouched():
    for b, x0 in ((SOLVABLE, [1.0, 2.0]), (np.zeros(3), [0.0, 0.0])):
        solution = jaxals.solve(T, b, x0)
        assert (solution.status, solution.steps) == (Status.CONVERGED, 0)
        assert_array_equal(solution.x, x0)
        assert "no step" in solution.picked


def test_wide_systems_get_the_solution_nearest_the_start():
    assert_allclose(jaxals.solve(WIDE, [1, 1]).x, [1 / 3, 1 / 3, 2 / 3])
    x0 = np.array([3.0, -1, 2])
    for b in (np.ones(2), np.zeros(2)):
        solution = jaxals.solve(WIDE, b, x0, rtol=1e-10)
        assert solution.converged
        assert_allclose(solution.x, x0 - np.linalg.pinv(WIDE) @ (WIDE @ x0 - b), atol=1e-10)


def test_a_tiny_right_hand_side_is_not_taken_for_zero():
    solution = jaxals.solve(np.diag([1.0, -1]), [1e-9, -1e-9], rtol=1e-8)
    assert_allclose(solution.x, [1e-9, 1e-9], rtol=1e-8)


@pytest.mark.parametrize(("of_A", "of_b"), [(1e-200, 1e-190), (1e200, 1.0), (3.7, 1e-250)])
def test_scale_changes_nothing(of_A, of_b):
    plain, scaled = jaxals.solve(T, SOLVABLE), jaxals.solve(of_A * T, of_b * SOLVABLE)
    assert (scaled.status, scaled.steps) == (plain.status, plain.steps)
    assert_allclose(scaled.x, np.array([1, 2]) * (of_b / of_A), rtol=1e-10)
    assert jaxals.solve(of_A * T, of_b * UNSOLVABLE).status is Status.STALLED


def test_a_solution_that_underflows_is_not_converged():
    assert jaxals.solve(1e200 * T, 1e-200 * SOLVABLE).status is Status.NOT_FINITE


def test_atol_is_in_the_units_of_b():
    assert jaxals.solve(T, 1e6 * UNSOLVABLE, atol=1.3e6).converged
    assert not jaxals.solve(T, 1e6 * UNSOLVABLE, atol=1.1e6).converged


def test_no_false_success_in_single_precision():
    A, b = scipy.linalg.hilbert(6).astype(np.float32), np.ones(6, np.float32)
    solution = jaxals.solve(A, b, rtol=1e-7)
    assert solution.x.dtype == np.float32
    assert not solution.converged
    assert np.linalg.norm(b - A @ np.asarray(solution.x)) > 1e-7 * np.linalg.norm(b)


def test_double_precision_is_not_lost_in_silence():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        solution = jaxals.solve(T / 3, SOLVABLE / 7, rtol=1e-12)
    assert_allclose(solution.x, [3 / 7, 6 / 7], rtol=1e-5)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array], ids=["in JAX", "on the host"]
)
def test_one_failure_in_a_batch_spoils_nothing(form):
    both = np.stack([SOLVABLE, UNSOLVABLE, SOLVABLE * [1, np.nan, 1]])
    mapped = jax.jit(jax.vmap(lambda b: jaxals.solve(form(T), b)))(both)
    assert_array_equal(mapped.status, [Status.CONVERGED, Status.STALLED, Status.NOT_FINITE])
    assert_allclose(mapped.x[0], [1, 2])
    assert np.isfinite(mapped.x).all()

    shared = jaxals.solve(T, both[:2].T * [1e-30, 1])
    assert_array_equal(shared.converged, [True, False])
    assert_allclose(shared.x[:, 0], [1e-30, 2e-30])
    assert shared.steps[0] < shared.steps[1]
    assert "1 of 2: Stalled" in shared.message


def test_vmap_over_the_matrix_and_over_starts_inside_it(monkeypatch):
    monkeypatch.setattr(traced, "_SMALL", 0)  # so the lanes go to the host
    matrices, starts = np.stack([WIDE, 2 * WIDE[::-1]]), np.arange(12.0).reshape(4, 3) ** 2
    b = np.array([[1.0, 2], [3, 5]])
    inner = jax.vmap(lambda A, x0: jaxals.solve(A, b, x0).x, (None, 0))
    expected = [
        [x0[:, None] + np.linalg.pinv(A) @ (b - (A @ x0)[:, None]) for x0 in starts]
        for A in matrices
    ]
    assert_allclose(jax.vmap(inner, (0, None))(matrices, starts), expected, atol=1e-12)


def test_a_sparse_matrix_can_be_an_argument_of_jit():
    assert_allclose(jax.jit(jaxals.solve)(BCOO.fromdense(T), SOLVABLE).x, [1, 2])


def test_the_callers_arrays_are_left_alone():
    x0 = jnp.array([5.0, 5.0])
    first, second = (jaxals.solve(T, SOLVABLE, x0).x for _ in range(2))
    assert_array_equal(first, second)
    assert_array_equal(x0, [5, 5])


def test_complex_and_dependent_rows():
    assert_allclose(jaxals.solve([[1, 1j]], [2]).x, [1, -1j])
    assert_allclose(jaxals.solve([[1, 1], [2, 2]], [2, 4]).x, [1, 1])


def test_progress_is_reported_and_max_steps_is_exact():
    easy = problems.spectrum(60, 48, np.linspace(1, 0.9, 48))
    hard = problems.spectrum(60, 48, np.logspace(0, -4, 48))
    reports = []
    quick, slow = (
        jaxals.solve(A, b, rtol=1e-10, progress=reports.append) for A, b, _ in (easy, hard)
    )
    assert "then" not in quick.picked
    assert "direct" in slow.picked
    assert_allclose(quick.x, easy.x, atol=1e-8)
    assert_allclose(slow.x, hard.x, atol=1e-4)
    assert (reports[-1], min(reports) < 1) == (1, True)
    chain = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(9000, 9000))
    short = jaxals.solve(aslinearoperator(chain), np.ones(9000), rtol=1e-10, max_steps=201)
    assert (short.status, short.steps) == (Status.OUT_OF_STEPS, 201)


def test_a_long_flat_stretch_is_not_a_stall():
    generator = np.random.default_rng(0)
    G, y = generator.normal(size=(120, 50)), generator.normal(size=50)
    A = G * np.geomspace(1, 1e-4, 50)  # condition 2e4
    assert all(jaxals.solve(A, G @ y, key=jax.random.key(seed)).converged for seed in range(4))


def test_a_lone_row_that_fixes_an_unknown_is_found():
    A, _, x = problems.gaussian(20_000, 8)
    A[:, 0], A[12_345, 0] = 0, 1
    solution = jaxals.solve(A, A @ x, rtol=1e-10)
    assert "samples" in solution.picked
    assert_allclose(solution.x, x, atol=1e-7)


def test_a_given_method_and_family_are_used():
    A, b, x = problems.gaussian(30, 5)
    method = jaxals.als(1.0, 1.05, sampling.cyclic())
    solution = jaxals.solve(
        A, b, rtol=1e-9, method=method, sketch=lambda A, b: sketches.row_blocks(A, b, 2)
    )
    system = sketches.row_blocks(A, b, 2)
    state, _ = jaxals.run(
        method, system, method.init(system, jax.random.key(0)), int(solution.steps)
    )
    assert solution.converged
    assert "als" in solution.picked
    assert_allclose(solution.x, state.x, atol=1e-13)
    assert_allclose(solution.x, x, atol=1e-7)


def test_inequalities_are_judged_by_their_violation():
    solution = jaxals.solve(T, [1, 1, -4], x0=[5, 5], rtol=1e-9, sketch=sketches.inequalities)
    assert solution.converged
    assert (T @ solution.x <= np.array([1, 1, -4]) + 1e-8).all()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"A": T[0]}, ValueError, "A must be a matrix"),
        ({"A": T * np.nan}, ValueError, "A must be finite"),
        ({"b": [1, 2]}, ValueError, "b must have 3 rows"),
        ({"b": [1, np.inf, 2]}, ValueError, "b must be finite"),
        ({"x0": [1, 2, 3]}, ValueError, "x0 must have shape"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"max_steps": 1.5}, TypeError, "max_steps"),
        ({"assume_a": "upper"}, ValueError, "assume_a"),
        ({"assume_a": "pos"}, ValueError, "not square"),
        ({"A": np.triu(np.ones((3, 3))), "assume_a": "pos"}, ValueError, "not symmetric"),
        ({"method": "als"}, TypeError, "method must"),
        ({"sketch": "rows"}, TypeError, "sketch must"),
        ({"A": lambda rows: np.ones(3)}, ValueError, "one row for each"),
    ],
)
def test_bad_input_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        jaxals.solve(**({"A": T, "b": SOLVABLE} | arguments))
