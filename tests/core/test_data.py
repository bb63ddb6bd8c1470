"""Awkward data that must simply work."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxals
from jaxals import metrics, sampling, sketches
from tests.core.reference import (
    KEY,
    T,
    close,
    finish,
    indices_of,
    iterates,
    normal,
    path,
    stepped,
)

CYCLIC = sampling.cyclic()
FORMS = {
    **{
        name: getattr(scipy.sparse, f"{name}_array")
        for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    },
    "csr_matrix": scipy.sparse.csr_matrix,
    "BCOO": lambda A: BCOO.from_scipy_sparse(scipy.sparse.coo_array(A)),
    "BCSR": lambda A: BCSR.from_scipy_sparse(scipy.sparse.csr_array(A)),
    "repeats": lambda _: scipy.sparse.coo_array(
        ([1, 3, 1, 1, -2], ([2, 0, 1, 2, 0], [1, 0, 1, 0, 0]))
    ),
    "jax": jax.numpy.asarray,
    "list": np.ndarray.tolist,
    "integer": lambda A: A.astype(np.int8),
    "bool": lambda A: A.astype(bool),
    "fortran": np.asfortranarray,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_dense_iterates(form):
    method = jaxals.als(0.7)
    indices = indices_of(stepped(method, sketches.rows(T, [1, 2, 3]), 6)[1])
    found = path(method, sketches.rows(FORMS[form](T), [1, 2, 3]), 6)
    close(found, iterates("als", T, np.array([1, 2, 3]), indices))


@pytest.mark.parametrize("form", ["BCOO", "BCSR"])
def test_a_sparse_matrix_can_be_an_argument_of_jit(form):
    found = jax.jit(lambda A: finish(jaxals.als(0.7, 1, CYCLIC), sketches.rows(A, [1, 2, 3]), 6).x)
    close(found(FORMS[form](T)), iterates("als", T, np.array([1, 2, 3]), [0, 1, 2] * 2)[-1])


def test_a_huge_matrix_with_one_full_row_is_neither_made_dense_nor_padded():
    n = 100_000
    A = scipy.sparse.vstack([scipy.sparse.eye_array(n), np.ones((1, n))])
    system = sketches.rows(A, np.append(np.ones(n), 2 * n + 1))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(system)) < 200 * n
    close(finish(jaxals.sp(sampling.fixed([0, n, 5])), system, 3).x[:7], [3, 2, 2, 2, 2, 1, 2])


@pytest.mark.parametrize("n", [80, 3000])
def test_blocks_that_hold_long_and_empty_rows(n):
    A = normal(0, 41, n, dtype=complex) * (np.random.default_rng(0).random((41, n)) < 3 / n)
    A[4, :70], A[5, 10:47], A[3] = normal(1, 70), normal(2, 37, dtype=complex), 0
    b, blocks = A @ normal(3, n), [[3, 4, 5], [0, 1, 2], [3, 4, 5]]
    system = sketches.row_blocks(scipy.sparse.csr_array(A), b, 3)
    SA = [A[block] for block in blocks]
    x = np.zeros(n)
    for R, block in zip(SA, blocks, strict=True):
        x = x + np.linalg.lstsq(R, b[block] - R @ x)[0]
    close(finish(jaxals.sp(sampling.fixed([1, 0, 1])), system, 3).x, x)


ZERO_ROW = np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]])


@pytest.mark.parametrize("rule", [sampling.uniform, sampling.greedy])
@pytest.mark.parametrize(("form", "size"), [("jax", 1), ("csr", 1), ("jax", 2)])
def test_a_zero_row_changes_nothing_even_if_it_cannot_be_met(form, size, rule):
    for b in ([1, 0, 2], [1, 5, 2]):
        system = sketches.row_blocks(FORMS[form](ZERO_ROW), b, size)
        for rho in (10.0, np.inf):
            state = stepped(jaxals.als(rho, sampler=rule()), system, 200)[0][-1]
            close(state.x, [1, 2])
            close(state.z, 0 * state.z)


def test_a_zero_row_leaves_z_as_it_is():
    method = jaxals.als(sampler=sampling.fixed([1]))
    states, infos = stepped(method, sketches.rows(ZERO_ROW, [1, 5, 2]), 1, z0=[0.3])
    assert (states[1].z[0], infos[0].loss) == (0.3, 0) and not states[1].x.any()


def test_a_zero_matrix():
    close(stepped(jaxals.als(), sketches.rows(0 * T, [1, 2, 3]), 2, [4, 5])[0][-1].x, [4, 5], 0)


@pytest.mark.parametrize("family", [sketches.row_blocks, sketches.row_subsets])
def test_dependent_blocks(family):
    for rho in (1e12, 1e15, 1e30, np.inf):
        close(stepped(jaxals.als(rho), family([[1, 1], [2, 2]], [2, 4], 2), 3)[0][-1].x, [1, 1])
    # A short row is not a dependent one.
    system = family([[1, 1], [1e-9, -1e-9]], [3, -1e-9], 2)
    close(stepped(jaxals.als(np.inf), system, 1)[0][-1].x, [1, 2], 1e-7)


def test_a_complex_row():
    close(stepped(jaxals.sp(), sketches.rows([[1, 1j]], [2]), 1)[0][-1].x, [1, -1j])


@pytest.mark.parametrize(
    ("A", "b", "x0", "wanted"),
    [
        (T.T, [1, 1], None, [1 / 3, 1 / 3, 2 / 3]),
        (T.T, [1, 1], [1, 1, -1], [4 / 3, 4 / 3, -1 / 3]),
        (T, [1, 2, 3], [1, 2], [1, 2]),
        (T, [0, 0, 0], None, [0, 0]),
        (T * [1, -1], [1e-9, -1e-9, 0], None, [1e-9, 1e-9]),
        (T * 1e100, [1e100, 2e100, 3e100], None, [1, 2]),
    ],
)
def test_the_limit_is_the_solution_nearest_the_start(A, b, x0, wanted):
    found = stepped(jaxals.als(5.0), sketches.rows(A, b), 300, x0)[0][-1].x
    np.testing.assert_allclose(found, wanted, rtol=1e-10)


def test_sparse_padding_adds_nothing():
    system = sketches.rows(scipy.sparse.csr_array([[1, 1], [1, 0]]), [3, 1])
    close(stepped(jaxals.sp(CYCLIC), system, 100)[0][-1].x, [1, 2])


def test_float32_survives_a_penalty_that_overflows():
    system = sketches.rows(T.astype(np.float32), [1, 2, 3])
    state = finish(jaxals.als(1.0, 1.1), system, 1000)
    assert state.x.dtype == np.float32 and state.rho == np.inf
    close(state.x, [1, 2], 1e-6)


def test_a_huge_row_after_a_large_z():
    """The second step has u = z / (1 + 1e20), which z - z (1 - 1e-20) would round away."""
    system = sketches.rows(np.diag([1.0, 1e10]), [2.0, 0.0])
    state = finish(jaxals.als(1.0, sampler=sampling.cyclic()), system, 2)
    np.testing.assert_allclose([*state.x, *state.z], [1, 1e-10, -1e-20], rtol=1e-14)


def test_a_tiny_residual_is_not_reported_as_zero():
    system = sketches.rows(T, [3e-200, 4e-200, 0])
    close(1e200 * metrics.residual()(system, jaxals.sp().init(system, KEY)), 5)


def test_lost_precision_is_announced():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        assert sketches.gaussian_ls(T, np.ones(3)).b.dtype == np.float32


def test_a_raw_key_draws_as_a_typed_one():
    system = sketches.rows(T, [1, 2, 3])
    typed, raw = (stepped(jaxals.als(), system, 9, key=k)[1] for k in (KEY, jax.random.PRNGKey(0)))
    assert indices_of(typed) == indices_of(raw)
