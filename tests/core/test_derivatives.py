"""Derivatives against central differences: forward, reverse and second order."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxals
from jaxals import metrics, sampling, sketches
from tests.core.reference import FAMILIES, KEY, close, finish, normal, positive, stepped


def differences(function):
    """Compiles once, and returns a check of all three derivatives at a point, by argument."""

    @jax.jit
    def everything(point, direction):
        return jax.jvp(jax.value_and_grad(function), (point,), (direction,))

    def check(point, still=(), directions=None, h=1e-5):
        point = {name: np.asarray(value) for name, value in point.items()}
        zero = {name: np.zeros_like(value) for name, value in point.items()}
        if directions is None:
            directions = {name: normal(9, *v.shape, dtype=v.dtype) for name, v in point.items()}
        for name, v in directions.items():
            (_, gradient), (forward, second) = everything(point, zero | {name: np.asarray(v)})
            up, down = (
                everything(point | {name: np.asarray(point[name] + s * v)}, zero)[0]
                for s in (h, -h)
            )
            slope = (float(up[0]) - float(down[0])) / (2 * h)
            assert name in still or abs(slope) > 1e-5, f"{name} has no effect to check"
            close(forward, slope, 2e-6)
            close(np.sum(np.asarray(gradient[name]) * v).real, slope, 2e-6)
            for other in directions:
                change = np.asarray(up[1][other]) - np.asarray(down[1][other])
                close(second[other], change / (2 * h), 2e-5)

    return check


def score(state):
    return jnp.sum(jnp.sin(state.x.real) + state.x.imag) + jnp.sum(state.z.real)


def symmetric(M):
    return (M + M.conj().T) / 2


def start(p, dtype=float):
    return {"rho": 0.7, "c": 1.1, "x0": normal(3, 5, dtype=dtype), "z0": normal(4, p, dtype=dtype)}


def through_run(system, v, sampler=None):
    method = jaxals.als(v["rho"], v["c"], sampler)
    return score(jaxals.run(method, system, method.init(system, KEY, v["x0"], v["z0"]), 4)[0])


# `rows` and `general` are checked further down.
@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("rows", "general")])
def test_across_the_families(name):
    family = FAMILIES[name]
    A, b, _ = family.data(complex if name in ("row_blocks", "spectral") else float)

    def build(A, b):
        return family.build(symmetric(A) if family.definite else A, b)

    point = {"A": A, "b": b} | start(jax.eval_shape(build, A, b).p, A.dtype)
    differences(lambda v: through_run(build(v["A"], v["b"]), v))(point)


def test_the_geometry_and_the_sketches():
    def function(v):
        B, G = symmetric(v["B"]), symmetric(v["G"])
        return through_run(sketches.general(v["A"], v["b"], v["S"], B, G), v)

    A, b, _ = FAMILIES["general"].data()
    point = {"A": A, "b": b, "S": normal(5, 3, 7, 3), "B": positive(6, 5), "G": positive(7, 3)}
    check = differences(function)
    check(point | start(3))
    check(point | start(3) | {"B": np.eye(5), "G": np.eye(3)})


def test_sparse_values_with_a_long_row():
    pattern = np.eye(60)
    pattern[2] = 1
    A = scipy.sparse.coo_array(pattern)

    def function(v):
        matrix = BCOO((v["values"], np.stack(A.coords, axis=1)), shape=A.shape)
        method = jaxals.als(v["rho"], sampler=sampling.fixed([0, 2, 59, 2]))
        return score(finish(method, sketches.rows(matrix, v["b"]), 4))

    differences(function)({"values": normal(0, A.nnz), "b": normal(1, 60), "rho": 0.7})


def test_step_and_the_parameters_of_schedules():
    system = sketches.rows(*FAMILIES["rows"].data()[:2])

    def function(v):
        own, ramp = jaxals.schedule([0, 3], v["values"]), optax.linear_schedule(v["first"], 3.0, 4)
        states, infos = stepped(jaxals.als(own, v["c"]), system, 2)
        return score(states[-1]) + infos[-1].loss + score(finish(jaxals.ps(ramp), system, 3))

    differences(function)({"values": [0.5, 2.0], "first": 0.4, "c": 1.1})


def test_sweep_with_a_grid_that_shares_its_draws():
    def function(v):
        system, grid = sketches.rows(v["A"], v["b"]), {"rho": v["rho"]}
        method, record = jaxals.als(c=v["c"]), metrics.residual()
        result = jaxals.sweep(method, system, KEY, 4, 2, grid, 4, record, v["x0"], z0=v["z0"])
        return result.mean().sum()

    A, b, _ = FAMILIES["rows"].data()
    differences(function)({"A": A, "b": b} | start(1) | {"rho": [0.5, 1.0, 2.0, 4.0]})


def test_an_adaptive_rule_and_the_options():
    def function(v):
        options = {"relaxation": v["relaxation"], "momentum": v["momentum"], "average": 1}
        method = jaxals.als(v["rho"], 1.0, sampling.greedy(), bounds=(v["lower"], None), **options)
        return finish(method, sketches.rows(A, v["b"]), 5).x_mean.sum()

    A, b, _ = FAMILIES["rows"].data()
    differences(function)({"b": b, "rho": 0.7, "relaxation": 1.2, "momentum": 0.3, "lower": -0.1})


def _three_by_two(size):
    def function(v):
        system, x0 = sketches.row_blocks(v["A"], v["b"], size), v["x0"]
        method = jaxals.als(v["rho"], 1.0, sampling.cyclic())
        return jnp.sin(finish(method, system, 4, x0).x).sum()

    return differences(function)


def test_zero_residual_and_zero_rows():
    check, A = _three_by_two(1), np.array([[1.0, 0.0], [0.0, 0.0], [1.0, 1.0]])
    point = {"A": A, "b": [1.0, 0.0, 3.0], "x0": [0.0, 0.0], "rho": 0.7}
    # A zero row is skipped, so its b and its entries have a derivative only one at a time.
    for name in point:
        direction = {name: normal(9, *np.shape(point[name]))}
        check(point, directions=direction)
        check(point | {"x0": [1.0, 2.0]}, ["rho"], direction)
    others = {"A": normal(9, 3, 2) * (A != 0), "b": np.ones(3), "x0": np.ones(2)}
    check(point | {"b": [1.0, 5.0, 3.0]}, directions=others)
    check(point | {"b": [1.0, 5.0, 3.0], "rho": np.inf}, directions=others)


def test_blocks_with_repeated_singular_values_or_dependent_rows():
    check, dependent = _three_by_two(2), np.array([[1.0, 1.0], [2.0, 2.0], [1.0, -2.0]])
    point = {"A": dependent, "b": [2.0, 4.0, 1.0], "x0": [0.3, 0.1], "rho": 0.7}
    check(point)
    check(point | {"b": [2.0, 3.0, 1.0]})
    check(point | {"A": [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]})
    check(point | {"rho": np.inf}, directions={"b": np.array([1.0, -3.0, 2.0])})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_after_rho_has_overflowed(dtype):
    A, b = normal(0, 7, 5, dtype=dtype), normal(1, 7, dtype=dtype)
    growth = 10.0 if dtype == np.float32 else 1e8

    def numpy(rho, c):
        x, z, d = np.zeros(5), 0.0, 1 / rho
        for a, target in zip(np.tile(A, (7, 1)).astype(float), np.tile(b, 7), strict=True):
            z = (a @ x - target + d * z) / (d + a @ a)
            x, d = x - z * a, d / c
        return x.sum()

    def function(rho, c):
        penalty = rho if dtype == np.float32 else optax.constant_schedule(rho)
        state = finish(jaxals.als(penalty, c, sampling.cyclic()), sketches.rows(A, b), 49)
        return state.x.sum(), state.rho

    first = 0.1 / growth
    slopes, last = jax.jit(jax.grad(function, (0, 1), has_aux=True))(first, growth)
    assert last == np.inf
    up, down = np.exp([1e-4, -1e-4])
    by_rho = (numpy(first * up, growth) - numpy(first * down, growth)) / 2e-4
    by_c = (numpy(first, growth * up) - numpy(first, growth * down)) / 2e-4
    found = [slopes[0] * first, slopes[1] * growth]
    np.testing.assert_allclose(found, [by_rho, by_c], rtol=1e-3 if dtype == np.float32 else 1e-6)


def test_gradient_at_a_zero_residual_is_zero():
    def function(b):
        system, method = sketches.rows(np.eye(2), b), jaxals.sp(sampling.cyclic())
        state, norms = jaxals.run(
            method, system, method.init(system, KEY), 4, 1, metrics.residual()
        )
        return jnp.sum((state.x - b) ** 2) + norms[-1]

    close(jax.jit(jax.grad(function))(np.array([1.0, 2.0])), [0, 0], 0)


def test_the_gradient_of_a_tiny_row():
    def x(a):  # one projection gives x = 1e-100 / a
        return finish(jaxals.sp(), sketches.rows(a.reshape(1, 1), [1e-100]), 1).x[0]

    close(jax.jit(jax.grad(x))(1e-100) / 1e100, -1)


def test_identity_as_one_block():
    def function(A):
        return stepped(jaxals.sp(), sketches.row_blocks(A, [1, 2], 2), 1)[0][-1].x.sum()

    close(jax.jit(jax.grad(function))(np.eye(2)), [[-1, -2], [-1, -2]])


def test_padding_adds_nothing_to_a_gradient():
    def function(values):
        A = BCOO((values, np.array([[0, 0], [0, 1], [1, 0], [2, 2]])), shape=(2, 2))
        return finish(jaxals.sp(sampling.cyclic()), sketches.rows(A, [3, 1]), 100).x.sum()

    # The derivative of sum(A^-1 b) is -(A^-T 1) x', with x = (1, 2).
    close(jax.jit(jax.grad(function))(np.array([1.0, 1.0, 1.0, 9.0])), [-1, -2, 0, 0])


def test_a_million_steps_back_take_under_200_megabytes(optimised):
    def function(rho, A, b):
        return finish(jaxals.als(rho), sketches.rows(A, b), 1_000_000).x.sum()

    A, b = jax.ShapeDtypeStruct((2000, 1000), float), jax.ShapeDtypeStruct((2000,), float)
    compiled = jax.jit(jax.grad(function, (0, 1))).lower(1.0, A, b).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6
