import collections
import json
import os
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxals
from jaxals import io, sampling, sketches

FILES = Path(__file__).parent / "files"
Pair = collections.namedtuple("Pair", "low high")


def assert_same(first, second):
    chex.assert_trees_all_equal(first, second, strict=True)


@pytest.fixture(scope="module")
def state(problem):
    return jaxals.als().init(sketches.rows(*problem), jax.random.key(0))


def test_a_restored_state_continues_exactly(problem, tmp_path):
    method, system = jaxals.als(c=1.1, momentum=0.2, average=1), sketches.columns(*problem)
    half, _ = jaxals.run(method, system, method.init(system, jax.random.key(5)), 3)
    io.save(tmp_path / "state", half)
    restored = io.restore(tmp_path / "state")
    assert_same(restored, half)
    assert_same(jaxals.run(method, system, restored, 3), jaxals.run(method, system, half, 3))


@pytest.mark.parametrize(
    "key", [lambda: jax.random.PRNGKey(1), lambda: jax.random.key(1, impl="rbg")]
)
def test_keys_keep_their_kind(state, key, tmp_path):
    io.save(tmp_path / "state.npz", state.replace(key=key()))
    restored = io.restore(tmp_path / "state.npz").key
    assert restored.dtype == key().dtype
    np.testing.assert_array_equal(jax.random.key_data(restored), jax.random.key_data(key()))


@pytest.mark.parametrize("keep", ["all", "moments"])
def test_a_result_comes_back_with_its_settings(sweep, keep, tmp_path):
    path, result = tmp_path / "result.npz", sweep(keep=keep)
    io.save(path, result, notes={"source": Path("a.mtx"), "tries": np.int64(2)})
    assert_same(io.restore(path), result)
    described = io.describe(path)
    assert described["notes"] == {"source": "a.mtx", "tries": 2}
    assert described["versions"]["jax"] == jax.__version__
    assert described["settings"] == io.restore(path).settings == result.settings
    assert result.settings == {
        "method": "als",
        "c": 1.01,
        "relaxation": 1.0,
        "momentum": None,
        "average": None,
        "sampler": "uniform",
        "family": "rows",
        "m": 12,
        "n": 4,
        "p": 1,
        "q": 12,
        "dtype": "float64",
        "sparse": False,
        "key": [0, 3],
        "key.generator": "threefry2x32",
        "steps": 6,
        "seeds": 3,
        "every": 2,
        "keep": keep,
        "grid": ["rho"],
        "record": "error",
    }


def test_settings_use_public_names_and_strict_json(problem, state, tmp_path):
    path = tmp_path / "state.npz"
    for method, system, expected in [
        (
            jaxals.ps(np.inf, sampler=sampling.greedy(3), bounds=(0, None)),
            sketches.row_subsets(*problem, size=2),
            {"rho": "inf", "sampler.tau": 3, "bounds.upper": "inf", "family": "row_subsets"},
        ),
        (
            jaxals.als(jaxals.schedule([0, 9], [1, 2]), sampler=sampling.squared_norm()),
            sketches.gaussian_ls(*problem),
            {"rho.values": [1, 2], "sampler": "squared_norm", "family": "gaussian_ls"},
        ),
    ]:
        io.save(path, state, method=method, system=system)
        with np.load(path) as file:
            header = json.loads(file["jaxals"].item(), parse_constant=pytest.fail)
        assert {name: header["settings"][name] for name in expected} == expected


def test_any_tree_of_records_is_kept_in_arrays_that_numpy_opens(sweep, tmp_path):
    result = sweep()
    v = result.values
    odd = {"a/b": v, "a_b": v > 1, "../": [None, (), {7: v * 1j}], "half": v.astype(jnp.bfloat16)}
    io.save(tmp_path / "r.npz", result.replace(values=(odd, result.final, Pair(v, -v))))
    restored = io.restore(tmp_path / "r.npz").values
    assert_same(restored, (odd, result.final, {"low": v, "high": -v}))
    with np.load(tmp_path / "r.npz", allow_pickle=False) as file:
        assert {file[name].dtype.kind for name in file} == set("bcfiuU")
        assert not any(".." in name for name in file)
        np.testing.assert_array_equal(file["final/x"], result.final.x)


def test_files_of_format_1_still_open(tmp_path):
    """They hold cyclic PS on the 2 x 2 identity with b = (1, 2). Never write them anew."""
    method = jaxals.ps(sampler=sampling.cyclic())
    state = io.restore(FILES / "state-1.npz")
    state, _ = method.step(sketches.rows(np.eye(2), [1.0, 2.0]), state)
    np.testing.assert_allclose(state.x, [0.75, 1.0])
    assert state.key == jax.random.key(7)

    expected = np.array([[[0, 0], [0.5, 1], [0.75, 1.5]], [[0, 0], [0.75, 1.5], [0.9375, 1.875]]])
    for name in ("sweep-1.npz", "moments-1.npz"):
        result = io.restore(FILES / name)
        np.testing.assert_allclose(result.mean()["x"], expected)
        np.testing.assert_allclose(result.stderr()["x"], 0, atol=1e-16)
        assert (list(result.grid["rho"]), list(result.steps)) == ([1, 3], [0, 2, 4])
        assert result.settings["sampler"] == "cyclic"
        io.save(tmp_path / name, result)
        assert io.describe(tmp_path / name) == io.describe(FILES / name)
    assert io.describe(FILES / "checkpoint-1.npz")["done"] == 0.125
    with pytest.raises(ValueError, match="repeat the call to sweep"):
        io.restore(FILES / "checkpoint-1.npz")


def test_64_bit_numbers_are_never_rounded():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        io.restore(FILES / "state-1.npz")


def test_damage_gives_a_clear_error_or_the_same_state(tmp_path):
    path, sound = tmp_path / "state.npz", (FILES / "state-1.npz").read_bytes()
    expected, rng, refused = io.restore(FILES / "state-1.npz"), np.random.default_rng(0), 0
    for place in rng.integers(len(sound), size=150):
        flipped = bytearray(sound)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in (flipped, sound[:place]):
            path.write_bytes(damaged)
            try:
                found = io.restore(path)
            except ValueError as error:
                refused += "is damaged" in str(error)
            else:
                np.testing.assert_array_equal(found.x, expected.x)
    assert refused > 250


def test_foreign_and_future_files_are_refused(tmp_path):
    path = tmp_path / "other.npz"
    for arrays, message in [
        ({"A": np.eye(2)}, r"io\.load"),
        ({"jaxals": np.array([{}], object)}, "allow_pickle"),
        ({"jaxals": '{"format": 2}'}, "format 2.*upgrade"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=message):
            io.restore(path)


def test_bad_arguments(state, tmp_path):
    path = tmp_path / "state.npz"
    for call, error, message in [
        (lambda: io.save(state, path), TypeError, "second argument"),
        (lambda: io.save(path, state, method="als"), TypeError, "method must"),
        (lambda: io.save(path, state, notes={"a": object()}), TypeError, "notes must"),
        (lambda: jax.jit(lambda s: io.save(path, s))(state), TypeError, "under jit"),
        (lambda: io.save(tmp_path, state), IsADirectoryError, "is a folder"),
        (lambda: io.save(path / "x", state), FileNotFoundError, "does not exist"),
        (lambda: io.restore(path), FileNotFoundError, "state.npz"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert list(tmp_path.iterdir()) == []


def test_replacing_follows_a_link_and_keeps_permissions(state, tmp_path):
    real, link = Path(shutil.copy(FILES / "sweep-1.npz", tmp_path)), tmp_path / "link"
    real.chmod(0o600)
    link.symlink_to(real)
    io.save(link, state)
    assert link.is_symlink()
    assert (io.describe(real)["kind"], os.stat(real).st_mode & 0o777) == ("state", 0o600)
