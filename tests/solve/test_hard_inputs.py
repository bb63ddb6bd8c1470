"""Inputs on which a solver can be wrong and not know it, or far slower than it need be."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from jax.experimental import serialize_executable
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, spsolve

import jaxals
from jaxals import Status, sketches
from jaxals._matrices.host import Compressed
from jaxals._solve import automatic


def error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def differences(n):
    return scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))


def second_difference(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def grid(line):
    return scipy.sparse.kronsum(line, line, format="csr")


@pytest.fixture
def never_dense(monkeypatch):
    def refuse(_):
        raise AssertionError("a sparse matrix was made dense")

    monkeypatch.setattr(Compressed, "to_dense", refuse)
    monkeypatch.setattr(Compressed, "gram", refuse)


@pytest.mark.parametrize("rtol", [None, 1e-5])
@pytest.mark.parametrize(("solve", "wind"), [(jaxals.solve, 0), (jaxals.lstsq, 0.4)])
def test_penalties_on_the_boundary_of_a_grid(never_dense, solve, wind, rtol):
    A = grid(second_difference(120)) + wind * differences(14_401).tocsr()[:, 1:]
    A = A + scipy.sparse.diags_array(1e30 * (np.arange(14_400) < 120))
    solution = solve(A, A @ np.ones(14_400), rtol=rtol)
    assert solution.converged
    assert_allclose(solution.x, 1, rtol=1e-9)


def test_a_kernel_with_one_huge_entry():
    t = np.linspace(0, 100, 3000)
    A = np.exp(-abs(t[:, None] - t)) + 1e-3 * np.eye(3000)
    A[0, 0] = 1e30
    solution = jaxals.solve(A, A @ np.cos(t), assume_a="pos")
    assert solution.converged
    assert error(solution.x, np.cos(t)) < 1e-9


def test_an_image_from_its_differences_and_one_heavy_pixel(never_dense):
    D, unit = differences(60), scipy.sparse.eye_array(60)
    pin = 1e16 * scipy.sparse.eye_array(1, 3600)
    A = scipy.sparse.vstack([scipy.sparse.kron(D, unit), scipy.sparse.kron(unit, D), pin])
    solution = jaxals.lstsq(A, A @ normal(3600))
    assert solution.converged
    assert error(solution.x, normal(3600)) < 1e-10


@pytest.mark.parametrize("solve", [jaxals.solve, jaxals.lstsq])
def test_two_huge_rows_in_an_exported_program(solve):
    A = normal(4, 4) * np.array([[1e16], [1], [1e16], [1]])
    program = jax.jit(lambda A, b: ((found := solve(A, b)).x, found.converged))
    x, converged = jax.export.export(program)(A, A[0]).call(A, A @ normal(4))
    assert converged
    assert error(x, normal(4)) < 1e-12


def test_a_given_method_has_one_verdict_inside_and_outside_jit():
    U, _, Vt = np.linalg.svd(normal(3, 3))
    A = U * [1, 1, 1e-8] @ Vt

    def solve(b):
        return jaxals.solve(A, b, method=jaxals.sp())

    for solution in (solve(A @ Vt.sum(axis=0)), jax.jit(solve)(A @ Vt.sum(axis=0))):
        assert solution.status is Status.STALLED
        assert_allclose(solution.error_estimate, error(solution.x, Vt.sum(axis=0)), rtol=1e-5)


@pytest.mark.parametrize("solve", [jaxals.solve, jaxals.lstsq, jax.jit(jaxals.lstsq)])
@pytest.mark.parametrize(
    "A",
    [np.r_[np.ones((1, 5)), 1e-14 * np.eye(5)], np.eye(60) - 2 * np.eye(60, k=1)],
    ids=["Lauchli", "bidiagonal"],
)
def test_a_tiny_singular_value_that_is_not_rounding(A, solve):
    x = np.arange(A.shape[1]) % 3 + 1.0
    solution = solve(A, A @ x)
    assert error(solution.x, x) <= max(solution.error_estimate, 1e-14)


def test_derivatives_for_a_semidefinite_matrix():
    def slopes(solve):
        def x(v, x0):
            return solve(jnp.outer(v, v), 2 * v, x0)

        return jax.jit(jax.jacrev(x, (0, 1)))(jnp.array([1.0, -1]), jnp.array([3.0, 1]))

    found = slopes(lambda A, b, x0: jaxals.solve(A, b, x0, assume_a="pos").x)
    assert_allclose(found[1], 0.5)
    expected = slopes(lambda A, b, x0: x0 + jnp.linalg.pinv(A) @ (b - A @ x0))
    assert_allclose(found[0], expected[0], atol=1e-12)


def test_an_operator_that_is_not_linear_is_refused():
    with pytest.raises(ValueError, match="must be linear"):
        jaxals.solve(jaxals.operator(lambda v: 3 * v + v.conj(), (4, 4)), np.ones(4) + 1j)
    with pytest.raises(ValueError, match="must be linear"):
        jaxals.solve(LinearOperator((4, 4), lambda v: 2 * v + 1), np.ones(4))

    def affine(offset, b):
        return jaxals.solve(jaxals.operator(lambda v: 2 * v + offset, (4, 4)), b)

    with pytest.raises(ValueError, match="must be linear"):
        jax.jit(affine, static_argnums=0)(1.0, np.ones(4))
    traced = jax.jit(affine)
    assert_allclose(traced(0.0, np.ones(4)).x, 0.5)
    assert not traced(1.0, np.ones(4)).converged
    assert "operator is linear" in traced(1.0, np.ones(4)).message


def test_a_wrong_or_missing_adjoint_is_named():
    A, b = normal(1500, 300), np.ones(1500)
    wrong = LinearOperator(A.shape, A.dot, (A + 0.05 * normal(300, 1500).T).T.dot)
    for take in (jaxals.lstsq, sketches.rows):
        with pytest.raises(ValueError, match="not the adjoint"):
            take(wrong, b)
    with pytest.raises(TypeError, match="without rmatvec"):
        jax.jit(lambda b: jaxals.lstsq(LinearOperator(A.shape, A.dot), b).x)(b)
    with pytest.raises(ValueError, match="not symmetric"):
        jaxals.solve(LinearOperator((300, 300), A[:300].dot), b[:300], assume_a="pos")


def test_a_wrong_derivative_rule_is_named_under_jit():
    double = jax.custom_vjp(lambda v: 2 * v)
    double.defvjp(lambda v: (2 * v, None), lambda _, y: (2.1 * y,))
    with pytest.raises(ValueError, match="not the adjoint"):
        jax.jit(lambda b: jaxals.lstsq(jaxals.operator(double, (4, 4)), b).x)(np.ones(4))


def test_anything_with_a_shape_and_a_matvec_is_an_operator():
    A, x = normal(900, 300), normal(300)
    plain = types.SimpleNamespace(shape=A.shape, dtype=A.dtype, matvec=A.dot, rmatvec=A.T.dot)
    assert_allclose(jaxals.solve(plain, A @ x).x, x)
    assert sketches.rows(plain, A @ x).q == 900
    bare = types.SimpleNamespace(shape=(3, 3), matvec=np.cumsum)
    assert_allclose(jaxals.lstsq(bare, [1, 3, 6]).x, [1, 2, 3])


def test_an_operator_in_single_precision():
    n, b = 10_000, normal(19_999).astype(np.float32)
    A = jaxals.operator(lambda v: jnp.concatenate([v, 3 * jnp.diff(v)]), (2 * n - 1, n))
    stored = scipy.sparse.vstack([scipy.sparse.eye_array(n), 3 * differences(n)])
    solution = jaxals.lstsq(A, b)
    assert solution.converged and solution.steps < 200
    expected = spsolve((stored.T @ stored).tocsc(), stored.T @ b)
    assert error(solution.x, expected) < min(solution.error_estimate, 1e-5)


@pytest.mark.parametrize(
    "A",
    [second_difference(2500).astype(np.float32), second_difference(6000) @ second_difference(6000)],
    ids=["single", "squared"],
)
def test_a_direct_answer_with_few_digits_is_kept(never_dense, A):
    b = np.ones(A.shape[0], A.dtype)
    solution = jaxals.solve(A, b)
    assert solution.converged and "Few digits" in solution.message
    assert error(solution.x, spsolve(A.astype(float), b)) < 1e-2


@pytest.mark.parametrize(
    ("solve", "side"), [(jaxals.solve, 50), (jaxals.solve, 100), (jaxals.lstsq, 60)]
)
def test_a_grid_with_free_edges(never_dense, solve, side):
    A, x = grid(differences(side).T @ differences(side)), normal(side**2)
    solution = solve(A, A @ x + (solve is jaxals.lstsq))
    assert solution.converged
    assert error(solution.x, x - x.mean()) < 1e-8
    assert solve(A, x).converged == (solve is jaxals.lstsq)


def test_smoothing_by_a_tall_sparse_matrix(never_dense):
    A = scipy.sparse.vstack([scipy.sparse.eye_array(8000), 30 * second_difference(8000)])
    solution = jaxals.lstsq(A, normal(16_000))
    assert solution.converged
    assert error(solution.x, spsolve((A.T @ A).tocsc(), A.T @ normal(16_000))) < 1e-10


@pytest.mark.parametrize("weight", [1, 1e3j, 1e7])
def test_short_rows_with_a_large_residual(weight):
    A = scipy.sparse.vstack([scipy.sparse.eye_array(520), weight * differences(520)])
    b = np.r_[normal(520), np.zeros(519)]
    solution = jaxals.lstsq(A, b)
    # The cosines are the eigenvectors of the differences' Gram matrix.
    gains = 1 + abs(2 * weight * np.sin(np.pi * np.arange(520) / 1040)) ** 2
    expected = scipy.fft.idct(scipy.fft.dct(normal(520)) / gains)
    assert solution.converged
    assert ("sparse factorisation" in solution.picked) == (weight != 1e7)
    assert error(solution.x, expected) < min(10 * solution.error_estimate, 1e-14 * abs(weight))


def test_huge_rows_do_not_pass_for_a_fit_where_nothing_can_be_factored(monkeypatch):
    monkeypatch.setattr(automatic, "ROOM", 0)
    A = normal(300, 300) * np.where(np.arange(300) < 5, 1e20, 1)[:, None]
    solution = jaxals.lstsq(LinearOperator(A.shape, A.dot, A.T.dot), A @ normal(300))
    assert not solution.converged or error(solution.x, normal(300)) < 1e-8


def test_a_tree_is_factored():
    n, unit = 100_000, scipy.sparse.eye_array(100_000, format="csr")
    edges = unit[1:] - unit[np.arange(n - 1) // 2]
    weights = 10 ** np.random.default_rng(0).uniform(-3, 3, (n - 1, 1))
    A = edges.T @ (edges * weights) + 1e-6 * unit
    solution = jaxals.solve(A, A @ normal(n))
    assert solution.converged and solution.steps < 100
    assert error(solution.x, normal(n)) < 1e-6


def test_many_right_hand_sides_go_to_the_factorisation_sooner():
    A, X = grid(second_difference(100)), normal(10_000, 40)
    solution = jaxals.solve(A, A @ X)
    assert solution.steps.max() < 10
    assert error(solution.x, X) < 1e-11


def test_the_gradient_for_scaled_rows_needs_only_sparse_solves(never_dense):
    A, rows = second_difference(20_000) + scipy.sparse.eye_array(20_000), np.logspace(-8, 8, 20_000)
    rows = np.random.default_rng(0).permutation(rows)
    slope = jax.grad(lambda b: jaxals.solve(A * rows[:, None], b).x.sum())(rows)
    assert_allclose(slope * rows, spsolve(A, np.ones(20_000)), rtol=1e-10)


def test_a_vmap_of_a_scan_of_small_solves_stays_in_jax():
    def in_turn(A, b):
        return jax.lax.scan(lambda _, each: (None, jaxals.solve(*each).x), None, (A, b))[1]

    A, b, solve = normal(5, 10, 4, 4), normal(5, 10, 4), jax.jit(jax.vmap(in_turn))
    lowered = solve.lower(A, b)
    assert "callback" not in lowered.as_text()
    saved = serialize_executable.serialize(lowered.compile())
    x = serialize_executable.deserialize_and_load(*saved)(A, b)
    assert_allclose(x, np.linalg.solve(A, b[..., None])[..., 0], rtol=1e-10)


def test_a_large_dense_solve_calls_the_host_only_from_the_cpu():
    traced = jax.jit(lambda A, b: jaxals.lstsq(A, b).x).trace(normal(400, 200), normal(400))
    assert "callback" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "callback" not in traced.lower(lowering_platforms=("tpu",)).as_text()


def test_a_tall_row_function_under_jit_is_read_only_once():
    def solve(b):
        return jaxals.solve(lambda i: jnp.cos(i[:, None] * np.arange(100.0)), b, rtol=1e-8).x

    program = jax.jit(solve).lower(jax.ShapeDtypeStruct((700_000,), float)).as_text()
    assert program.count("stablehlo.cosine") == 1 and "while" not in program


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_loose_tolerance_on_noisy_data_gives_a_short_x(transform):
    t = np.linspace(0, 1, 30)
    A, b = np.exp(-10 * (t[:, None] - t) ** 2), np.sin(6 * t) + 1e-3 * normal(30)
    solution = transform(lambda b: jaxals.lstsq(A, b, rtol=1e-3))(b)
    assert solution.converged
    assert np.linalg.norm(A @ (b - A @ solution.x)) <= 1e-3 * np.linalg.norm(A @ b)
    assert np.linalg.norm(solution.x) < 1e3


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_zero_right_hand_side_leaves_no_nan_in_the_solution(form):
    with jax.debug_nans(True):
        solution = jax.jit(lambda b: jaxals.solve(form(normal(4, 4)), b))(np.zeros(4))
    assert solution.converged


@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1e30), (np.float32, 1e8)])
def test_the_derivative_in_A_with_two_huge_rows(dtype, scale):
    M, E, X = np.random.default_rng(0).normal(size=(3, 8, 8))
    M, x, rows = M + 6 * np.eye(8), X[0], np.r_[scale, scale, np.ones(6)][:, None]
    A, b, change = (a.astype(dtype) for a in (rows * M, rows[:, 0] * (M @ x), rows * E))
    found = jax.jvp(lambda A: jaxals.solve(A, b).x, (A,), (change,))[1]
    np.testing.assert_allclose(found, -np.linalg.solve(M, E @ x), atol=100 * np.finfo(dtype).eps)


def test_scaled_triangles_and_arrows_under_jit():
    generator, n, solve = np.random.default_rng(0), 20, jax.jit(jaxals.solve)
    triangle, arrow = np.triu(generator.normal(size=(n, n))) + 3 * np.eye(n), np.eye(n)
    arrow[0] += 1
    for M in [triangle, arrow] * 50:
        (rows, columns), x = 10 ** generator.uniform(-30, 30, (2, n)), generator.normal(size=n)
        found = solve(rows[:, None] * M * columns, rows * (M @ x))
        assert found.converged
        np.testing.assert_allclose(found.x * columns, x, atol=1e-9)


def test_a_given_method_goes_on_until_the_small_equations_hold():
    A = 3 * np.eye(50) - np.eye(50, k=1) - np.eye(50, k=-1)
    A[0, 0] = 1e30
    found = jaxals.solve(A, A.sum(axis=1), rtol=1e-6, method=jaxals.sp())
    assert found.converged
    np.testing.assert_allclose(found.x, 1, atol=0.02)


def test_one_large_column_does_not_hide_a_faulty_operator():
    A, E = np.random.default_rng(0).normal(size=(2, 900, 300))
    A[:, 0] *= 1e6
    wrong = scipy.sparse.linalg.LinearOperator(A.shape, A.dot, (A + E / 20).T.dot)
    with pytest.raises(ValueError, match="not the adjoint"):
        jaxals.lstsq(wrong, np.ones(900))
    large, small = np.r_[1e6, np.ones(9)], np.r_[0, np.ones(9)]
    bent = scipy.sparse.linalg.LinearOperator((10, 10), lambda v: large * v + small * abs(v) / 2)
    with pytest.raises(ValueError, match="must be linear"):
        jaxals.solve(bent, np.ones(10))


@pytest.mark.parametrize(("dtype", "start"), [(np.float64, 1e300), (np.float32, 1e30)])
def test_inequalities_from_a_start_whose_residual_overflows(dtype, start):
    A, b, x0 = np.full((2, 3), 1e10, dtype), np.zeros(2, dtype), np.full(3, start, dtype)
    found = jaxals.solve(A, b, x0=x0, sketch=jaxals.sketches.inequalities)
    assert found.status == jaxals.Status.NOT_FINITE
