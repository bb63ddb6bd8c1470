import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxals
from jaxals import metrics, sampling, sketches
from tests.core.test_any_length import nothing_compiles

A = np.random.default_rng(0).normal(size=(10, 40))
b = A @ np.ones(40)
GRID = {"rho": [0.01, 0.1, 1.0], "c": [1.0, 1.2]}
CYCLIC = sampling.cyclic()


def mixed(system, state):
    return {"x": state.x, "counts": (state.count.astype(jnp.int32), state.x[0] > 0)}


def by_hand(rows, rho, c=1.0):
    """ALS along given rows: every iterate."""
    xs, z = [np.zeros(40)], 0.0
    for i in rows:
        z = (A[i] @ xs[-1] - b[i] + z / rho) / (1 / rho + A[i] @ A[i])
        xs.append(xs[-1] - z * A[i])
        rho *= c
    return np.array(xs)


def drawn(key, seed, steps):
    method, system = jaxals.als(), sketches.rows(A, b)
    state = method.init(system, jax.random.fold_in(key, seed))
    for _ in range(steps):
        state, info = method.step(system, state)
        yield int(info.index)


def sweep(**options):
    system, key = sketches.rows(A, b), jax.random.key(1)
    return jaxals.sweep(jaxals.als(), system, key, 14, 5, GRID, 4, mixed, **options)


@pytest.fixture(scope="module")
def expected():
    rows = [list(drawn(jax.random.key(1), seed, 14)) for seed in range(5)]
    runs = [by_hand(r, *point) for *point, r in itertools.product(*GRID.values(), rows)]
    return np.reshape(runs, (3, 2, 5, 15, 40))


@pytest.mark.parametrize("memory", [2**29, 3e5, 1])
def test_any_budget_gives_each_single_run_and_their_moments(expected, memory):
    seen, recorded = [], expected[:, :, :, ::4]
    result = sweep(memory=memory, progress=seen.append)
    assert (len(seen) == 1) == (memory == 2**29)
    assert seen == sorted(set(seen)) and seen[-1] == 1
    assert (list(result.steps), list(result.grid)) == ([0, 4, 8, 12], ["rho", "c"])
    np.testing.assert_allclose(result.values["x"], recorded, atol=1e-13)
    np.testing.assert_allclose(result.final.x, expected[:, :, :, -1], atol=1e-13)
    np.testing.assert_allclose(result.quantile(0.5)["x"], np.median(recorded, 2), atol=1e-13)
    assert (result.values["counts"][0] == result.steps).all()
    assert result.final.key[2, 1, 4] == jax.random.fold_in(jax.random.key(1), 4)

    moments = sweep(memory=memory, keep="moments")
    assert moments.values is moments.final is None
    for found in (result, moments):
        np.testing.assert_allclose(found.mean()["x"], recorded.mean(2), atol=1e-13)
        np.testing.assert_allclose(found.variance()["x"], recorded.var(2, ddof=1), atol=1e-13)
        np.testing.assert_allclose(found.mean()["counts"][1], (recorded[..., 0] > 0).mean(2), 1e-15)


def test_new_values_compile_nothing():
    def record(system, state):
        return state.key, state.rho

    def again(shift):
        method, system = jaxals.als(c=1.0 + shift), sketches.rows(A + shift, b)
        grid = {"rho": [1.0 + shift, np.inf]}
        return jaxals.sweep(method, system, jax.random.key(shift), 0, 2, grid, 3, record)

    again(0)
    with nothing_compiles():
        keys, rhos = again(1).values
    assert keys[0, 1, 0] == jax.random.fold_in(jax.random.key(1), 1)
    np.testing.assert_array_equal(rhos, [[[2], [2]], [[np.inf], [np.inf]]])


def test_moments_survive_a_large_offset_and_infinity():
    def record(system, state):
        return 1e9 + jax.random.uniform(state.key), state.rho

    arguments = jaxals.sp(), sketches.rows(A, b), jax.random.key(0), 0, 20
    values = np.asarray(jaxals.sweep(*arguments, record=record, memory=1).values[0])
    moments = jaxals.sweep(*arguments, record=record, memory=1, keep="moments")
    np.testing.assert_allclose(moments.variance()[0], (values - 1e9).var(0, ddof=1), rtol=1e-5)
    assert moments.mean()[1] == np.inf


def test_legacy_key_and_32_bit_types():
    with jax.enable_x64(False):
        method, key = jaxals.als(sampler=CYCLIC), jax.random.PRNGKey(2)
        system = sketches.rows(A.astype(np.float32), b.astype(np.float32))
        result = jaxals.sweep(method, system, key, 5, 2, {"rho": [0.1]})
        np.testing.assert_array_equal(result.final.key[0, 1], jax.random.fold_in(key, 1))
    assert (result.final.x.dtype, result.values) == (np.float32, None)
    np.testing.assert_allclose(result.final.x[0, 1], by_hand(range(5), 0.1)[-1], atol=1e-6)
    with pytest.raises(ValueError, match="recorded nothing"):
        result.mean()


def test_jit_vmap_and_grad_through_the_grid_and_a_closure():
    system = sketches.rows(A, b)

    def loss(rho, target):
        def record(system, state):
            return ((state.x - target) ** 2).sum()

        method, key, grid = jaxals.als(sampler=CYCLIC), jax.random.key(0), {"rho": [rho, 1.0]}
        return jaxals.sweep(method, system, key, 3, 2, grid, 3, record, keep="moments").mean()[0, 1]

    def exact(rho, target):
        return ((by_hand(range(3), rho)[-1] - target) ** 2).sum()

    rhos, h = np.array([0.02, 0.3]), 1e-6
    found = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))(rhos, 0.5)
    for rho, value, by_rho, by_target in zip(rhos, *jax.tree.leaves(found), strict=True):
        assert value == pytest.approx(exact(rho, 0.5))
        assert by_rho == pytest.approx((exact(rho + h, 0.5) - exact(rho - h, 0.5)) / (2 * h))
        assert by_target == pytest.approx((exact(rho, 0.5 + h) - exact(rho, 0.5 - h)) / (2 * h))


def test_a_tracer_that_only_the_record_holds():
    def total(scale):
        arguments = jaxals.sp(), sketches.rows(A, b), jax.random.key(0), 0, 2
        return jaxals.sweep(*arguments, record=lambda _, s: scale * s.x[0], x0=np.full(40, 3.0))

    assert jax.grad(lambda scale: total(scale).values.sum())(2.0) == 6
    np.testing.assert_array_equal(jax.vmap(total)(np.array([1.0, 2.0])).mean(), [[3], [6]])


def test_a_long_interval_between_records_is_cut_into_tasks(optimised):
    seen, steps = [], 3_400_001
    system = sketches.rows(np.eye(2, 300), np.ones(2))
    arguments = jaxals.ps(1e-6, sampler=CYCLIC), system, jax.random.key(0), steps
    result = jaxals.sweep(
        *arguments, every=steps - 1, record=lambda _, s: s.x[0], progress=seen.append
    )
    assert len(seen) > 2
    np.testing.assert_allclose(result.values, [[0, 1 - (1 + 1e-6) ** -1_700_000]], rtol=1e-8)
    assert result.final.count == steps


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"grid": {"tau": [1]}}, ValueError, "grid has 'tau'"),
        ({"grid": {"rho": []}}, ValueError, "vector of values"),
        ({"grid": {"rho": [1, -1]}}, ValueError, "rho must be positive"),
        ({"grid": [1]}, TypeError, "grid must be a mapping"),
        ({"seeds": 0}, ValueError, "seeds must be at least 1"),
        ({"memory": 0}, ValueError, "memory must be positive"),
        ({"mesh": "all"}, TypeError, "mesh must be"),
        ({"keep": "mean"}, ValueError, "keep must be"),
        ({"keep": "moments"}, ValueError, "needs record"),
        ({"keep": "moments", "record": lambda _, state: state}, TypeError, "has no mean"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        jaxals.sweep(jaxals.als(), sketches.rows(A, b), jax.random.key(0), 1, **options)


@pytest.mark.parametrize("size", [1, 2])
def test_step_run_and_sweep_export_for_gpu_and_tpu(size):
    def paths(method, system, key):
        state, _ = method.step(system, method.init(system, key))
        _, history = jaxals.run(method, system, state, 8, 4, metrics.residual())
        return history, jaxals.sweep(method, system, key, 8, 2, GRID).final.x

    with jax.enable_x64(False):
        data = A.astype(np.float32), b.astype(np.float32)
        system = sketches.row_blocks(*data, size=size)
        export = jax.export.export(jax.jit(paths), platforms=["cuda", "tpu"])
        exported = export(jaxals.als(), system, jax.random.key(0))
    assert [out.shape for out in exported.out_avals] == [(3,), (3, 2, 2, 40)]
    assert "lapack" not in exported.mlir_module()
