"""step = run = sweep, and what is compiled when."""

import chex
import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxals
from jaxals import metrics, sampling, sketches
from tests.core.reference import (
    FAMILIES,
    KEY,
    T,
    close,
    finish,
    indices_of,
    iterates,
    normal,
    path,
    stepped,
    x_of,
)
from tests.core.test_any_length import nothing_compiles

A, B = FAMILIES["rows"].data()[:2]


def same(found, wanted):
    for name in ("x", "z", "rho", "count"):
        close(getattr(found, name), getattr(wanted, name))


def build(name, dtype=float, form=np.asarray):
    A, b, _ = FAMILIES[name].data(dtype)
    return FAMILIES[name].build(form(A), b)


def test_run_is_scan_over_step_whatever_is_recorded():
    system, method = sketches.rows(A, normal(0, 7)), jaxals.als(0.7, 1.001, sampling.convenient())
    first = method.init(system, KEY)

    def step(state, _):
        return method.step(system, state)[0], state.x

    last, xs = jax.lax.scan(step, first, length=2503)
    for every in (7, 1200):  # within a chunk of steps and across several, with steps left over
        state, history = jaxals.run(method, system, first, 2503, every, x_of)
        same(state, last)
        close(history, np.asarray(xs)[::every])


def test_no_steps_then_one():
    system, method = sketches.rows([[3, 4]], [25]), jaxals.sp()
    state, history = jaxals.run(method, system, method.init(system, KEY), 0)
    assert history is None and state.count == 0
    close(state.x, [0, 0], 0)
    close(path(method, system, 1), [[0, 0], [3, 4]])


def test_three_and_three_steps_are_six():
    system, method = sketches.rows(T, [1, 2, 3]), jaxals.als(0.5, 1.1)
    state, _ = jaxals.run(method, system, finish(method, system, 3), 3)
    same(state, stepped(method, system, 6)[0][-1])
    close(state.rho, 0.5 * 1.1**6)


def test_forms_of_rho_give_the_same_iterates():
    system = sketches.rows(A, B)
    wanted = iterates("als", A, B, indices_of(stepped(jaxals.als(), system, 8)[1]), 2.0, 1.1)
    close(path(jaxals.als(2.0, 1.1), system, 8), wanted)
    close(path(jaxals.als(np.float32(2), 1.1), system, 8), wanted)
    close(path(jaxals.als(optax.constant_schedule(2.0), 1.1), system, 8), wanted)
    traced = jax.jit(jax.vmap(lambda rho: finish(jaxals.als(rho, 1.1), system, 8).x))
    close(traced(np.array([1.0, 2.0]))[1], wanted[-1])


def test_a_schedule_is_geometric_between_its_steps():
    method = jaxals.ps(jaxals.schedule([1, 3], [1.0, 16.0]))
    states, _ = stepped(method, sketches.rows(A, B), 4)
    close([state.rho for state in states], [1, 1, 4, 16, 16])


def test_a_growing_penalty_turns_into_sp():
    system = sketches.rows(A, B)
    states, infos = stepped(jaxals.als(1e200, 1e50), system, 8)
    assert states[-1].rho == np.inf
    close([state.x for state in states], iterates("sp", A, B, indices_of(infos)))


SWEEPS = {
    "two points": ("row_subsets", float, None, {"rho": [0.3, 3.0]}),
    "four points": ("rows", complex, sampling.shuffled, {"rho": [0.3, 3.0], "c": [1.0, 1.1]}),
    "adaptive": ("row_blocks", float, sampling.capped, {"rho": [0.3, 3.0]}),
}


@pytest.mark.parametrize("case", SWEEPS)
def test_each_run_of_a_sweep_is_that_of_step(case):
    name, dtype, rule, grid = SWEEPS[case]
    system, sampler, x0 = build(name, dtype), rule and rule(), normal(0, 5)
    result = jaxals.sweep(jaxals.als(sampler=sampler), system, KEY, 19, 2, grid, 19, x_of, x0)
    values, z = np.asarray(result.values), np.asarray(result.final.z)
    assert values.shape == (*map(len, grid.values()), 2, 2, 5)
    for *place, seed in np.ndindex(values.shape[:-2]):
        point = {name: grid[name][i] for name, i in zip(grid, place, strict=True)}
        method = jaxals.als(sampler=sampler, **point)
        states, _ = stepped(method, system, 19, x0, jax.random.fold_in(KEY, seed))
        close(values[*place, seed], [x0, states[-1].x])
        close(z[*place, seed], states[-1].z)


@pytest.mark.parametrize(
    ("name", "dtype", "form", "rule"),
    [
        ("rows", complex, np.asarray, sampling.greedy),
        ("row_blocks", float, np.asarray, sampling.capped),
        ("columns", float, scipy.sparse.csr_array, sampling.greedy),
    ],
)
def test_adaptive_rules_with_and_without_their_table(name, dtype, form, rule):
    system = build(name, dtype, form)
    wanted = [state.x for state in stepped(jaxals.als(sampler=rule()), system, 12)[0]]
    close(path(jaxals.als(sampler=rule()), system, 12), wanted)
    close(path(jaxals.als(sampler=rule(memory=0)), system, 12), wanted)


def test_a_kept_residual_follows_a_new_x_and_does_not_drift():
    A, b, solution = FAMILIES["columns"].data(np.float32)
    system, method = sketches.columns(A, b), jaxals.sp()
    # From so far away, a residual that was only ever updated would be wrong by about 0.1.
    close(finish(method, system, 8192, np.full(5, 1e6)).x, solution, 1e-4)
    moved = finish(method, system, 8192).replace(x=np.zeros(5, np.float32))
    close(jaxals.run(method, system, moved, 8192)[0].x, solution, 1e-4)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    mine, x0 = A.copy(), jax.numpy.ones(5)
    system = sketches.rows(mine, B)
    first = path(jaxals.als(), system, 8, x0)
    mine[:] = 0
    close(path(jaxals.als(), system, 8, x0), first, 0)
    close(x0, np.ones(5), 0)


def test_other_values_of_the_same_shape_compile_nothing():
    def record(system, state):
        return state.x

    def go(seed, rho, c):
        system, method = sketches.rows(normal(seed, 7, 5), B), jaxals.als(rho, c)
        jaxals.run(method, system, method.init(system, jax.random.key(seed)), 2, record=record)

    go(0, 1.0, 1.0)
    two = jax.numpy.array(2.0)
    with nothing_compiles():
        go(1, 3, np.float32(1.5))
        go(2, two, 1.1)


def test_a_state_keeps_its_types_from_step_to_step():
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(lambda m, s, state: m.step(s, state)[0], n=1))
    system, method = sketches.rows(A, B), jaxals.als()
    assert step(method, system, step(method, system, method.init(system, KEY))).count == 2


def test_the_program_grows_with_neither_the_data_nor_the_steps():
    def program(A, b, steps):
        system, method = sketches.rows(A, b), jaxals.als()
        return jaxals.run(
            method, system, method.init(system, KEY), steps, steps, metrics.residual()
        )

    def lowered(m, steps):
        shapes = jax.ShapeDtypeStruct((m, 100), float), jax.ShapeDtypeStruct((m,), float)
        return jax.jit(program, static_argnums=2).lower(*shapes, steps)

    small, large = lowered(10, 2**13), lowered(100_000, 2**23)
    assert len(large.as_text()) < 1.5 * len(small.as_text())
    assert lowered(10, 2**30).compile().memory_analysis().temp_size_in_bytes < 2**21


def test_without_64_bit_types_the_count_wraps_and_the_draws_go_on():
    A32, b32, count = A.astype(np.float32), B.astype(np.float32), 2**32 - 4
    method, system = jaxals.als(), sketches.rows(A, B)
    state, wanted = method.init(system, KEY).replace(count=jax.numpy.array(count)), []
    for _ in range(8):
        state, info = method.step(system, state)
        wanted.append(int(info.index))
    with jax.enable_x64(False):
        system = sketches.rows(A32, b32)
        state = method.init(system, KEY).replace(count=np.uint32(count))
        state, _ = jaxals.run(method, system, state, 8)
    assert (int(state.count), int(state.laps), state.x.dtype) == (4, 1, np.float32)
    close(state.x, iterates("als", A, B, wanted, 1.0)[-1], 1e-5)


def test_divergence_is_reported():
    system = sketches.rows(A, B)
    state = jaxals.als().init(system, KEY).replace(x=jax.numpy.full(5, 1.7e308))
    with pytest.warns(RuntimeWarning, match="x is not finite"):
        jaxals.run(jaxals.als(), system, state, 8, 1, x_of)


def test_a_sweep_names_its_family_as_the_user_did():
    system = sketches.general(np.eye(2), np.ones(2), np.eye(2)[:, :, None])
    assert jaxals.sweep(jaxals.sp(), system, KEY, 1).settings["family"] == "general"
