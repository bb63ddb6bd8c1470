"""Sketches that are never formed, and matrices that are never stored."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import jaxals
from jaxals import methods, metrics, sampling, sketches
from tests.core.reference import KEY, close, finish, minimise, normal, positive, stepped

FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "rows": lambda A: lambda i: jnp.asarray(A)[i],
    "numpy rows": lambda A: lambda i: A[np.asarray(i)],
    "operator": lambda A: jaxals.operator(lambda x: A @ x, A.shape),
    "scipy": scipy.sparse.linalg.aslinearoperator,
}


def hadamard_of(index, m, p):
    order = 1 << (m - 1).bit_length()
    return (scipy.linalg.hadamard(order)[np.asarray(index[0]), :m] * index[1]).T / order**0.5


def signs_of(index, m, p):
    S = np.zeros((m, p))
    np.put_along_axis(S, np.asarray(index[0]), np.asarray(index[1]), 1)
    assert ((S != 0).sum(axis=1) == 2).all()
    return S / 2**0.5


FAST = {
    "hadamard": (lambda A, b: sketches.hadamard(A, b, 5), hadamard_of),
    "sparse_signs": (lambda A, b: sketches.sparse_signs(A, b, 5, 2), signs_of),
}


@pytest.mark.parametrize("form", ["dense", "sparse", "rows", "operator"])
@pytest.mark.parametrize("name", FAST)
def test_a_fast_sketch_takes_the_step_of_its_matrix(name, form):
    A, b = normal(0, 150, 7, dtype=complex), normal(1, 150)
    (build, matrix), method = FAST[name], jaxals.als(0.7)
    system = build(FORMS[form](A), b)
    states, infos = stepped(method, system, 3)
    x, z = np.zeros(7), np.zeros(5)
    for state, info in zip(states[1:], infos, strict=True):
        S = matrix(jax.device_get(info.index), 150, 5)
        x, z = minimise(A, b, S, np.eye(7), np.eye(5), x, z, 0.7)
        close(state.x, x)
    if form == "dense":
        close(finish(method, system, 3).x, x)


@pytest.mark.parametrize(("name", "mean"), [("hadamard", 5 / 8), ("sparse_signs", 1)])
def test_a_fast_sketch_favours_no_direction(name, mean):
    system = FAST[name][0](np.eye(6), np.ones(6))
    drawn = jax.device_get(jax.vmap(system.draw)(jax.random.split(KEY, 4000)))
    S = np.array([FAST[name][1](index, 6, 5) for index in zip(*drawn, strict=True)])
    close(np.mean(S @ S.swapaxes(1, 2), axis=0), mean * np.eye(6), 0.04)


@pytest.mark.parametrize("build", [sketches.hadamard, sketches.sparse_signs])
def test_no_dense_sketch_is_formed(build):
    def go(A, b):
        return finish(jaxals.sp(), build(A, b, 256), 16).x

    shapes = jax.ShapeDtypeStruct((2**17, 8), float), jax.ShapeDtypeStruct((2**17,), float)
    assert jax.jit(go).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 2**26


@pytest.mark.parametrize(
    ("form", "build", "method"),
    [
        ("rows", sketches.rows, methods.point_saga(sampler=sampling.squared_norm())),
        ("rows", lambda A, b: sketches.coordinate_blocks(A, b, 2), jaxals.sp(sampling.greedy())),
        ("rows", lambda A, b: sketches.rows(A, b, B=np.arange(1, 6)), jaxals.sp()),
        ("numpy rows", lambda A, b: sketches.row_subsets(A, b, 2), jaxals.als()),
        ("operator", sketches.gaussian_ls, jaxals.als()),
        ("operator", sketches.columns, jaxals.ps()),
        ("scipy", sketches.gaussian, methods.nesterov(0.1, 3)),
    ],
)
def test_a_matrix_that_is_not_stored_gives_the_same_sweep(form, build, method):
    A, b = positive(0, 5, complex), normal(1, 5)
    found, wanted = (
        jaxals.sweep(method, build(given, b), KEY, 6, 2, None, 6, metrics.residual()).values
        for given in (FORMS[form](A), A)
    )
    close(found, wanted, 1e-6 if "gaussian" in build.__name__ else 1e-10)


def test_such_a_matrix_is_never_written_out():
    def go(b):
        system = sketches.rows(lambda i: jnp.cos(i[:, None] * jnp.arange(5e3)[None]), b)
        blur = jaxals.operator(lambda x: x + jnp.roll(x, 1), (len(b), len(b)))
        return finish(jaxals.sp(), system, 8).x, finish(
            jaxals.sp(), sketches.gaussian(blur, b), 8
        ).x

    compiled = jax.jit(go).lower(jax.ShapeDtypeStruct((50_000,), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**26


@pytest.mark.parametrize("form", ["rows", "operator"])
def test_derivatives_reach_what_a_function_closes_over(form):
    A, b = normal(0, 7, 5), normal(1, 7)

    def loss(t, form):
        system = sketches.sparse_signs(form(A + t * A**2), b, 2)
        return finish(jaxals.als(), system, 4).x.sum()

    close(
        jax.jit(jax.grad(loss), static_argnums=1)(0.3, FORMS[form]),
        jax.grad(loss)(0.3, jnp.asarray),
    )


def test_a_checkpoint_tells_two_functions_apart(tmp_path):
    def sweep(A):
        system = sketches.rows(FORMS["numpy rows"](A), np.ones(3))
        return jaxals.sweep(jaxals.sp(), system, KEY, 0, checkpoint=tmp_path / "sweep.npz")

    sweep(np.eye(3)), sweep(np.eye(3))
    with pytest.raises(ValueError, match="differs in: data"):
        sweep(2 * np.eye(3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sketches.hadamard(np.eye(3), np.ones(3), 5), "size must be at most 4"),
        (lambda: sketches.sparse_signs(np.eye(3), np.ones(3), 2, 3), "nonzeros must be at most"),
        (lambda: sketches.rows(lambda i: np.ones(3), np.ones(3)), "one row for each"),
        (lambda: sketches.gaussian(jaxals.operator(jnp.sin, (3, 3)), np.ones(3)), "must be linear"),
        (lambda: sketches.gaussian(jaxals.operator(jnp.flip, (3, 3)), np.ones(2)), "b must have"),
        (
            lambda: sketches.gaussian_pd(jaxals.operator(jnp.negative, (300, 300)), np.ones(300)),
            "needs a positive definite A",
        ),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_fast_sketch_costs_fewer_flops_than_its_matrix():
    A, b = normal(0, 256, 8), normal(1, 256)
    hadamard, signs, formed = (
        build(A, b, 32).residual_cost()
        for build in (sketches.hadamard, sketches.sparse_signs, sketches.gaussian)
    )
    product = 2 * 32 * 8  # of S'A with x
    assert hadamard == (256, A.size * 7 + product) and signs == (256, 2 * A.size + product)
    assert formed[1] > 2 * 32 * A.size
