import shutil
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxals
from jaxals import io, metrics, sampling, sketches
from jaxals.methods import from_update
from tests.core.updates import Damped, Landweber, shrunk


def interrupt_at(fraction):
    def progress(done):
        if done >= fraction:
            raise KeyboardInterrupt

    return progress


def assert_same(first, second):
    chex.assert_trees_all_equal(first, second, strict=True)


@pytest.mark.parametrize("keep", ["all", "moments"])
@pytest.mark.parametrize("tasks", [1, 3, 10, 18])
def test_resumes_after_ctrl_c_without_repeating_work(sweep, tmp_path, keep, tasks):
    path, seen = tmp_path / "sweep.npz", []
    with pytest.raises(KeyboardInterrupt):
        sweep(keep=keep, checkpoint=path, progress=interrupt_at(tasks / 18 - 1e-9))
    assert io.describe(path)["done"] == pytest.approx(tasks / 18)
    assert_same(sweep(keep=keep, checkpoint=path, progress=seen.append), sweep(keep=keep))
    np.testing.assert_allclose(seen, np.arange(tasks, 19) / 18)
    assert list(tmp_path.iterdir()) == [path]


def test_ctrl_c_on_any_line_of_taking_in_results_leaves_the_moments_right(sweep, tmp_path):
    """Interrupts the second seed's entry at each of its lines in turn."""
    options = {"keep": "moments", "steps": 2, "grid": {"rho": [0.5]}, "seeds": 2}
    expected, first = sweep(**options), tmp_path / "first.npz"
    with pytest.raises(KeyboardInterrupt):
        sweep(**options, checkpoint=first, progress=interrupt_at(0.5))

    def interrupted(line):
        def trace(frame, event, _):
            nonlocal line
            if frame.f_code.co_name not in ("enter", "settle"):
                return None
            if event == "line" and (line := line - 1) == 0:
                raise KeyboardInterrupt
            return trace

        path, before = shutil.copy(first, tmp_path / "next.npz"), sys.gettrace()
        sys.settrace(trace)
        try:
            sweep(**options, checkpoint=path)
        except KeyboardInterrupt:
            return path
        finally:
            sys.settrace(before)

    reached = []
    while path := interrupted(len(reached) + 1):
        reached.append(io.describe(path)["done"])
        assert_same(sweep(**options, checkpoint=path), expected)
    assert set(reached) == {0.5, 1.0}


def test_resumes_with_another_budget(sweep, tmp_path):
    path = tmp_path / "sweep.npz"
    with pytest.raises(KeyboardInterrupt):
        sweep(checkpoint=path, progress=interrupt_at(0.2))
    np.testing.assert_allclose(sweep(checkpoint=path, memory=2**29).values, sweep().values, 1e-12)


@pytest.mark.parametrize(("seconds", "saves"), [(0, 18), (3600, 1)])
def test_saves_at_intervals(sweep, tmp_path, seconds, saves):
    path, seen = tmp_path / "sweep.npz", set()
    path.touch()
    sweep(
        checkpoint=path,
        checkpoint_seconds=seconds,
        progress=lambda _: seen.add(io.describe(path)["done"]),
    )
    assert len(seen) == saves
    assert io.describe(path)["done"] == 1


def test_refuses_another_sweep(sweep, problem, tmp_path):
    path, (A, b) = tmp_path / "sweep.npz", problem
    sweep(checkpoint=path)
    before = path.read_bytes()
    for named, change in [
        ("data", {"system": sketches.rows(np.nextafter(A, 9), b)}),
        ("data", {"system": sketches.rows(A, 2 * b)}),
        ("method.*c was 1.01 and is 1.02", {"method": jaxals.als(c=1.02)}),
        ("method", {"method": jaxals.ps(c=1.01)}),
        ("sampler", {"method": jaxals.als(c=1.01, sampler=sampling.cyclic())}),
        ("record", {"record": metrics.error(np.zeros(4))}),
        ("record", {"record": metrics.lyapunov(np.ones(4))}),
        ("key", {"key": jax.random.key(4)}),
        ("grid", {"grid": {"rho": [0.5, 3.0]}}),
        ("x0", {"x0": np.ones(4)}),
        ("z0", {"z0": np.ones(1)}),
        ("steps was 6 and is 8", {"steps": 8}),
        ("seeds", {"seeds": 4}),
        ("every", {"every": 3}),
        ("keep", {"keep": "moments"}),
    ]:
        with pytest.raises(ValueError, match=f"another sweep, which differs in: .*{named}"):
            sweep(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_functions_are_told_apart_by_what_they_compute(sweep, tmp_path):
    def functions(rate=0.5, last=1.0, reduce=jnp.sum):
        weights = jnp.asarray(np.append(np.ones(3), last))
        inner = jax.jit(lambda x: reduce(jax.nn.relu(weights * x)))
        return {
            "method": jaxals.als(rho=lambda k: 1 + rate * k),
            "record": lambda system, state: inner(state.x),
            "grid": None,
            "steps": 0,
            "checkpoint": tmp_path / "sweep.npz",
        }

    first = sweep(**functions())
    assert_same(sweep(**functions()), first)
    for named, change in [
        ("schedule", {"rate": 0.5 + 1e-15}),
        ("record", {"last": 2.0}),
        ("record", {"reduce": jnp.max}),
    ]:
        with pytest.raises(ValueError, match=f"differs in: .*{named}"):
            sweep(**functions(**change))


def test_bad_checkpoints_are_reported_before_any_work(sweep, tmp_path):
    other, saved, seen = tmp_path / "thesis.tex", tmp_path / "saved.npz", []
    other.write_text("years of work")
    io.save(saved, sweep())
    for path, error, message in [
        (tmp_path / "missing" / "sweep.npz", FileNotFoundError, "does not exist"),
        (tmp_path, IsADirectoryError, "[Ii]s a (folder|directory)"),
        (other, ValueError, "not saved by jaxals"),
        (saved, ValueError, "holds a saved sweep"),
        (True, TypeError, "checkpoint must be a file's name"),
    ]:
        with pytest.raises(error, match=message):
            sweep(checkpoint=path, progress=seen.append)
    assert (seen, other.read_text()) == ([], "years of work")
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda: sweep(checkpoint=tmp_path / "new.npz"))()


def test_a_diverged_run_is_reported_again_on_resuming(sweep, problem, tmp_path):
    A, b = problem
    system = jax.jit(sketches.rows)(A, b * np.nan)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="not finite") as caught:
            sweep(system=system, keep="moments", checkpoint=tmp_path / "sweep.npz")
        assert len(caught) == 1


class Fading(Damped):
    def step(self, sketch, state):
        return super().step(sketch, state.replace(z=0.5 * state.z))


@pytest.mark.parametrize(
    ("method", "others"),
    [
        (from_update(Damped()), [from_update(Damped(0.4)), from_update(Fading()), jaxals.als()]),
        (shrunk(0.9), [shrunk(0.8), jaxals.als(0.7)]),
        (Landweber(0.01), [Landweber(0.02)]),
    ],
    ids=["update", "subclass", "pytree"],
)
def test_a_users_method_resumes_and_is_told_from_another(sweep, tmp_path, method, others):
    path, given = tmp_path / "sweep.npz", {"method": method, "grid": None}
    with pytest.raises(KeyboardInterrupt):
        sweep(**given, checkpoint=path, progress=interrupt_at(0.4))
    for other in others:
        with pytest.raises(ValueError, match="differs in: method"):
            sweep(method=other, grid=None, checkpoint=path)
    assert_same(sweep(**given, checkpoint=path), sweep(**given))


def test_other_random_draws_are_refused(sweep, problem, tmp_path):
    given = {"system": sketches.gaussian(*problem), "checkpoint": tmp_path / "s.npz", "steps": 0}
    sweep(**given)
    with jax.threefry_partitionable(False), pytest.raises(ValueError, match="random draws"):
        sweep(**given)
