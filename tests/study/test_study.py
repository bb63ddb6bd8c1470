"""A study equals its single runs, shares its compiling, stops early, and resumes."""

import functools
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxals
from jaxals import io, methods, metrics, problems, sampling, sketches

KEY = jax.random.key(3)
METHODS = {"PS": jaxals.ps(0.5), "ALS": jaxals.als(0.5, c=1.01)}
GRID = {"method": METHODS, "size": [1, 3], "noise": [0.0, 0.1]}
SMALL = {"method": {"ALS": METHODS["ALS"]}, "size": [3], "noise": [0.0, 0.1]}


def setup(seed, method, size, noise):
    A, b, x = problems.noisy(problems.gaussian(30, 12, seed=seed), noise, seed=seed)
    return method, sketches.row_blocks(A, b, size), metrics.error(x, relative=True)


def single(made, seed, steps, every):
    method, system, record, *start = made
    state = method.init(system, jax.random.fold_in(KEY, seed), *start)
    return jaxals.run(method, system, state, steps, every, record)


def small(make=setup, **options):
    return jaxals.study(make, KEY, 40, 3, SMALL, 10, **options)


@pytest.fixture
def compiled():
    """The names of the programs that are compiled during a test."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def advances(names):
    return sum("advance" in name for name in names)


def test_a_study_equals_its_single_runs_and_compiles_once_for_each_structure(compiled):
    result = jaxals.study(setup, KEY, 40, 3, GRID, 10)
    assert advances(compiled) == 4
    assert result.values.shape == (2, 2, 2, 3, 5) and result.final.z is None
    for i, j, k, seed in np.ndindex(2, 2, 2, 3):
        made = setup(seed, [*METHODS.values()][i], GRID["size"][j], GRID["noise"][k])
        state, history = single(made, seed, 40, 10)
        np.testing.assert_allclose(result.values[i, j, k, seed], history, rtol=1e-10)
        np.testing.assert_allclose(result.final.x[i, j, k, seed], state.x, rtol=1e-10)
    assert result.final.key[1, 0, 1, 2] == jax.random.fold_in(KEY, 2)
    np.testing.assert_allclose(result.cost("passes")[0, :, 0, 0, -1], [40 / 30, 120 / 30])
    assert (np.diff(result.cost("seconds")) > 0).all() and not result.cost("seconds")[..., 0].any()
    jaxals.study(setup, KEY, 40, 3, GRID, 10)
    assert advances(compiled) == 4


def test_sparse_matrices_of_like_size_and_closures_share_a_compile(compiled):
    def sparse(seed):
        rng = np.random.default_rng(seed)
        A = scipy.sparse.random_array((40, 50), density=0.1 + 0.015 * seed, rng=rng)
        A, b, x = problems.planted(A, seed=seed)
        record = lambda system, state: {"gap": jnp.abs(state.x - x).sum()}  # noqa: E731
        return jaxals.sp(), sketches.rows(A, b), record, np.full(50, float(seed))

    assert len({sparse(seed)[1].A.capacity for seed in range(4)}) > 2
    result = jaxals.study(sparse, KEY, 20, 4, every=10)
    assert advances(compiled) == 1
    for seed in (0, 3):
        expected = single(sparse(seed), seed, 20, 10)[1]["gap"]
        np.testing.assert_allclose(result.values["gap"][seed], expected, rtol=1e-12)


TARGET = np.zeros(4)


def gap(system, state):
    return jnp.sum((state.x - TARGET) ** 2)


def gap_to(target, system, state):
    return jnp.sum((state.x - target) ** 2)


@pytest.mark.parametrize("form", ["closure", "global", "bound", "metric", "sparse"])
def test_a_record_is_fixed_when_setup_returns(form):
    def refilling(seed, k):
        TARGET[:] = k * np.arange(4)
        A = scipy.sparse.eye_array(4, format="lil")
        A[0, 1] = k // 3  # one more entry, so that the other matrices are padded
        bound = jax.tree_util.Partial(gap_to, TARGET)
        record = {"global": gap, "bound": bound, "metric": metrics.error(TARGET)}.get(form)
        system = sketches.rows(A if form == "sparse" else A.toarray(), A @ TARGET)
        return jaxals.sp(sampling.cyclic()), system, record or (lambda *given: gap(*given))

    grid = {"k": [2, 3] if form == "sparse" else [1, 2, 3]}
    result = jaxals.study(refilling, KEY, 400, grid=grid, every=400)
    np.testing.assert_allclose(result.values[:, 0], [[14 * k**2, 0] for k in grid["k"]], atol=1e-20)


def test_a_schedule_that_setup_overwrites_is_refused():
    system = sketches.rows(np.eye(4), np.ones(4))

    def refilling(seed):
        TARGET[:] = 1 + seed % 2
        return jaxals.ps(lambda k: jnp.asarray(TARGET)[k % 4]), system, None

    with pytest.raises(ValueError, match="reads a variable that setup has since changed"):
        jaxals.study(refilling, KEY, 4, 3)


def test_a_shared_system_is_not_copied(monkeypatch, compiled):
    systems = [sketches.rows(*problems.gaussian(200, 200, seed=seed)[:2]) for seed in range(2)]
    method, stacks, stack = jaxals.ps(sampler=sampling.greedy()), [], np.stack
    monkeypatch.setattr(np, "stack", lambda *a, **k: stacks.append(stack(*a, **k)) or stacks[-1])

    def shared(seed, rho, matrix):
        return method.replace(rho=rho), systems[matrix], metrics.residual()

    result = jaxals.study(shared, KEY, 30, 2, {"rho": [0.01, 1.0], "matrix": [0, 1]}, 30)
    assert max(array.size for array in stacks) < 200 * 200 and advances(compiled) == 1
    np.testing.assert_allclose(result.values[0, 1, 1], single(shared(1, 0.01, 1), 1, 30, 30)[1])


def test_tables_of_loops_that_outgrow_the_budget_are_made_in_turn():
    def greedy(seed):
        A, b, x = problems.gaussian(64, 2, seed=seed)
        return jaxals.ps(0.1, sampler=sampling.greedy()), sketches.rows(A, b), metrics.error(x)

    result = jaxals.study(greedy, KEY, 16, 3, every=16, memory=64 * 64 * 8)
    for seed in range(3):
        np.testing.assert_allclose(result.values[seed], single(greedy(seed), seed, 16, 16)[1])


def test_parts_that_differ_only_in_their_class_are_kept_apart():
    A, b, x = problems.gaussian(30, 12)

    def ordered(seed, rule):
        return jaxals.sp(rule), sketches.rows(A, b), metrics.error(x)

    rules = [sampling.cyclic(), sampling.shuffled()]
    result = jaxals.study(ordered, KEY, 10, grid={"rule": rules}, every=10)
    assert jax.tree.structure(rules[0]) != jax.tree.structure(rules[1])  # or `jit` confuses them
    assert list(result.grid["rule"]) == ["cyclic", "shuffled"]
    for rule, values in zip(rules, result.values, strict=True):
        np.testing.assert_allclose(values[0], single(ordered(0, rule), 0, 10, 10)[1])


def held(values, level):
    """Each run's records, with the first at or below the level repeated from there on."""
    values = np.array(values)
    for run in values.reshape(-1, values.shape[-1]):
        for first in np.flatnonzero(run <= level)[:1]:
            run[first:] = run[first]
    return values


def test_until_in_a_study():
    whole = small()
    level = float(np.median(whole.values[..., 2]))
    result, expected = small(until=level), held(whole.values, level)
    np.testing.assert_allclose(result.values, expected, rtol=1e-10)
    taken = 10 * (expected[..., :-1] > level).sum(axis=-1)
    assert len(np.unique(taken)) > 1 and (result.final.count == taken).all()
    assert (10 * (np.diff(result.cost("seconds")) > 0).sum(axis=-1) == taken).all()


@pytest.mark.parametrize(("n", "memory"), [(5, 2**29), (40, 1)])
def test_until_in_a_sweep(n, memory):
    A, b, x = problems.gaussian(60, n)
    grid, system, record = {"rho": [1e-4, 0.1, 10]}, sketches.rows(A, b), metrics.error(x, True)
    sweep = functools.partial(jaxals.sweep, jaxals.als(), system, KEY, 42, 2, grid, 8, record)
    whole = sweep()
    level = float(whole.values[2, 0, 2]) * 1.001
    result, expected = sweep(until=level, memory=memory), held(whole.values, level)
    np.testing.assert_allclose(result.values, expected, rtol=1e-9)
    taken = np.minimum(8 * (expected > level).sum(axis=-1), 42)
    assert taken.min() <= 16 and taken.max() == 42 and (result.final.count == taken).all()


def test_a_failure_in_setup_names_the_run_and_loses_nothing(tmp_path):
    def broken(seed, method, size, noise):
        return setup(seed, method, size, noise) if (noise, seed) != (0.1, 1) else 1 / 0

    path, expected, shares = tmp_path / "study.npz", small(), []
    words = "method='ALS', size=3, noise=0.1, seed=1: ZeroDivisionError"
    with pytest.raises(RuntimeError, match=words) as caught:
        small(broken, checkpoint=path)
    assert io.describe(path)["done"] == 4 / 6 and len(caught.value.finished) == 4
    np.testing.assert_allclose(caught.value.finished[0, 0, 1, 0], expected.values[0, 0, 1, 0])
    result = small(checkpoint=path, progress=shares.append)
    assert shares[0] == 4 / 6 and shares[-1] == 1 and shares == sorted(shares)
    np.testing.assert_allclose(result.values, expected.values, rtol=1e-12)

    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"what setup returns at .*seed=0"):
        small(lambda seed, **point: setup(seed + 1, **point), checkpoint=path)
    with pytest.raises(ValueError, match="differs in: until"):
        small(checkpoint=path, until=0.1)
    with pytest.raises(ValueError, match="another sweep"):
        jaxals.sweep(*setup(0, METHODS["ALS"], 3, 0)[:2], KEY, 40, checkpoint=path)
    assert path.read_bytes() == before


def test_a_study_killed_on_four_devices_resumes_on_one(tmp_path):
    path, environment = tmp_path / "study.npz", {"PYTHONPATH": str(Path(__file__).parents[2])}
    killed = subprocess.run([sys.executable, __file__, path], env=os.environ | environment)
    assert killed.returncode == -signal.SIGKILL and io.describe(path)["done"] == 0.5
    shares = []
    result, expected = small(checkpoint=path, progress=shares.append), small()
    assert shares == [0.5, 0.75, 1]
    np.testing.assert_allclose(result.values, expected.values, rtol=1e-10)
    np.testing.assert_allclose(result.final.z, expected.final.z, rtol=1e-9)


def test_a_small_budget_sets_up_few_runs_ahead():
    events = []

    def watched(seed, **point):
        events.append("setup")
        return setup(seed, **point)

    result = small(watched, memory=1, progress=events.append)
    assert events[:2] == ["setup"] * 2 and events[2] != "setup"
    np.testing.assert_allclose(result.values, small().values, rtol=1e-10)


def test_a_run_that_diverges_is_reported():
    class Wild(methods.Update):
        def step(self, sketch, state):
            return state.replace(x=state.x / 0)

    system = sketches.rows(np.eye(2), np.ones(2))
    with pytest.warns(RuntimeWarning, match="not finite"):
        result = jaxals.study(lambda seed: (methods.from_update(Wild()), system, None), KEY, 3)
    assert result.values is None and result.final.x.shape == (1, 2)


def lengths(seed, n):
    return jaxals.sp(), sketches.rows(np.eye(n), np.ones(n)), lambda system, state: state.x


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (3, {}, "setup must be a function"),
        (lambda seed: 1, {}, r"seed=0.*must return \(method, system, record\), got int"),
        (lambda seed: (jaxals.sp(), np.eye(2), None), {}, "system must come from"),
        (setup, {"grid": {"seed": [1]}}, "other than seed"),
        (setup, {"grid": {"method": "PS"}}, "must be a list"),
        (setup, {"grid": {"size": []}}, "is empty"),
        (setup, {"grid": {"method": [jaxals.ps(1), jaxals.ps(2)]}}, "mapping from labels"),
        (lengths, {"grid": {"n": [2, 3]}}, r"(?s)same shapes.*n=3, seed=0"),
        (lengths, {"grid": {"n": [2]}, "until": 0.1}, "one real number"),
        (setup, {"until": np.nan}, "until must"),
    ],
)
def test_bad_input(make, options, words):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=words):
        jaxals.study(make, KEY, 2, **options)


if __name__ == "__main__":
    jaxals.configure(devices=4)
    jax.config.update("jax_disable_most_optimizations", True)

    def die(done):
        if done >= 0.5:
            os.kill(os.getpid(), signal.SIGKILL)

    small(checkpoint=sys.argv[1], checkpoint_seconds=0, progress=die)
