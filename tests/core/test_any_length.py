"""Outside a transformation, one compiled program serves every number of steps."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxals
from jaxals import metrics, problems, sampling, sketches
from jaxals._run import api
from tests.core.reference import KEY, stepped, x_of

A, B, X = problems.gaussian(90, 70, seed=1)
SPARSE = scipy.sparse.random_array((60, 400), density=0.005, rng=0) + scipy.sparse.eye(60, 400)


@contextlib.contextmanager
def nothing_compiles():
    seen = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not seen


def test_the_watch_sees_a_compile():
    with pytest.raises(AssertionError), nothing_compiles():
        jax.jit(lambda x: x + 1)(1.0)


class Own(jaxals.Method):
    def step(self, system, state):
        return super().step(system, state)


ALS = jaxals.als(0.5, 1.01)
RUNS = {
    "planned": (ALS, lambda: sketches.rows(A, B), 10),
    "lazy": (
        jaxals.als(momentum=0.3, average=4),
        lambda: sketches.rows(SPARSE, np.ones(60)),
        10,
    ),
    "adaptive": (jaxals.ps(sampler=sampling.greedy(5)), lambda: sketches.columns(A, B), 1),
    "own step": (Own(**vars(ALS)), lambda: sketches.rows(A, B), 3),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_length_is_the_steps_and_compiles_nothing(name):
    method, system, every = RUNS[name][0], RUNS[name][1](), RUNS[name][2]
    states = stepped(method, system, 43)[0]
    jaxals.run(method, system, states[0], 20, every, x_of)
    for steps in (10, 11, 29, 43):
        with nothing_compiles():
            last, history = jaxals.run(method, system, states[0], steps, every, x_of)
        wanted = np.array([state.x for state in states[: steps + 1 : every]])
        np.testing.assert_allclose(history, wanted, atol=1e-12)
        assert last.count == steps
        for part in ("x", "z", "rho", "x_mean")[: 3 + (method.average is not None)]:
            np.testing.assert_allclose(
                getattr(last, part), getattr(states[steps], part), atol=1e-12
            )


@pytest.mark.parametrize("every", [1, 1500])
def test_records_that_outgrow_one_call_are_joined(every, monkeypatch):
    monkeypatch.setattr(api, "_RECORD_BYTES", 0)
    system, steps = sketches.rows(A[:, :3], B), 20 * every + every // 2
    given = ALS, system, ALS.init(system, KEY), steps, every
    found = jaxals.run(*given, lambda _, state: (state.count, state.key, state.x))
    np.testing.assert_array_equal(found[1][0], np.arange(21) * every)
    assert (found[1][1] == KEY).all() and found[0].count == steps
    wanted = jax.jit(lambda: jaxals.run(*given, x_of))()[1]  # which closes over the state
    np.testing.assert_allclose(found[1][2], wanted, atol=1e-10)


def test_a_record_with_a_side_effect_is_called_once_for_each_record():
    system, seen = sketches.rows(A[:, :3], B), []

    def record(system, state):
        jax.debug.callback(lambda count: seen.append(int(count)), state.count, ordered=True)

    jaxals.run(ALS, system, ALS.init(system, KEY), 7, 3, record)
    jax.effects_barrier()
    assert seen == [0, 3, 6]


@pytest.mark.parametrize("until", [None, 30.0])
def test_a_sweep_of_other_sizes_compiles_nothing(until):
    system, error = sketches.rows(A, B), metrics.error(X)

    def sweep(steps, seeds, points):
        grid = {"rho": np.logspace(-1, 1, 8)[:points]}
        return jaxals.sweep(ALS, system, KEY, steps, seeds, grid, 10, error, until=until)

    full = np.asarray(sweep(200, 9, 8).values)
    with nothing_compiles():
        part = sweep(135, 3, 5)
    np.testing.assert_allclose(part.values, full[:5, :3, :14], rtol=1e-10)
    assert until is not None or (np.asarray(part.final.count) == 135).all()


def test_a_study_of_other_sizes_compiles_nothing():
    def setup(seed):
        A, b, x = problems.gaussian(50, 40, seed=seed)
        return ALS, sketches.rows(A, b), metrics.error(x)

    full = np.asarray(jaxals.study(setup, KEY, 200, seeds=6, every=10).values)
    with nothing_compiles():
        part = jaxals.study(setup, KEY, 135, seeds=3, every=10)
    np.testing.assert_allclose(part.values, full[:3, :14], rtol=1e-10)


def test_forward_mode_passes_through_until():
    system, error = sketches.rows(A, B), metrics.error(X)

    def last(rho, until):
        result = jaxals.sweep(jaxals.als(rho), system, KEY, 25, 1, None, 10, error, until=until)
        return result.values, result.final.x

    found, wanted = (jax.jvp(lambda r, u=u: last(r, u), (0.1,), (1.0,)) for u in (0.0, None))
    chex.assert_trees_all_close(found, wanted, atol=1e-10)
    assert jnp.abs(found[1][1]).max() > 0


def test_selecting_compiles_nothing():
    system, grid = sketches.rows(np.eye(3), np.ones(3)), {"rho": [1.0, 2, 3], "c": [1.0, 2]}
    result = jaxals.sweep(jaxals.ps(), system, jax.random.key(0), 5, 3, grid)
    with nothing_compiles():
        part = result.select(c=2, rho=[3, 1])
    np.testing.assert_array_equal(part.final.x, np.asarray(result.final.x)[[2, 0], 1])
    assert (part.final.key == result.final.key[np.array([2, 0]), 1]).all()


@pytest.mark.parametrize(("every", "wrap"), [(2**31, lambda f: f), (2**20, jax.jit)])
def test_until_refuses_steps_that_it_cannot_count(every, wrap):
    system, record = sketches.rows(np.eye(3), np.ones(3)), metrics.error(np.ones(3))

    def sweep(key):
        return jaxals.sweep(jaxals.ps(), system, key, 2**31, every=every, record=record, until=0.1)

    with pytest.raises(ValueError, match=r"at most 2\^30"):
        wrap(sweep)(jax.random.key(0))
