"""What the releases did must not move. They wrote `files` on JAX 0.10; never write those anew.

The files of 86f0bca lie in that folder itself, and those of 28c0ae5 in a folder of that name.
"""

import dataclasses
import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxals
from jaxals import io
from tests.core.reference import close
from tests.released import cases, second_cases

FILES = Path(__file__).parent / "files"
INTERFACE = json.loads((FILES / "interface.json").read_text())
with np.load(FILES / "results.npz") as file:
    RESULTS = dict(file)
SECOND = FILES / "28c0ae5"
with np.load(SECOND / "results.npz") as file:
    SECOND_RESULTS = dict(file)
# These tolerances were 1e-5, and are now chosen by the solver.
NEW_DEFAULTS = {("jaxals.lstsq", "rtol"), ("jaxals.solve", "rtol")}
# These were required, and are now optional.
NEW_DEFAULTS |= {("jaxals.methods.nesterov", "mu"), ("jaxals.methods.nesterov", "nu")}


def tolerance(name):
    """Gaussian sketches are drawn in single precision, and versions of JAX round them apart."""
    return 1e-4 if "gaussian" in name else 1e-10


def joined(history):
    return np.hstack([np.reshape(history[k], (len(history[k]), -1)) for k in sorted(history)])


@pytest.mark.parametrize("run", cases.RUNS)
def test_trajectories_and_the_keys_of_the_memory(run):
    state, history = cases.trajectory(run)
    assert sorted(state.memory) == INTERFACE["memory"][run]
    close(joined(history), RESULTS[run], tolerance(run))


@pytest.mark.parametrize("run", cases.SAVED)
def test_a_saved_state_continues(run):
    state = io.restore(FILES / f"state-{run}.npz")
    _, history = jaxals.run(*cases.setup(run), state, cases.STEPS, record=cases.contents)
    close(joined(history)[:7], RESULTS[run][6:])


@pytest.mark.parametrize("name", cases.SWEEPS)
def test_a_checkpoint_resumes(name, tmp_path):
    path, seen = shutil.copy(FILES / f"checkpoint-{name}.npz", tmp_path), []
    done = io.describe(path)["done"]
    sweep = jaxals.sweep(**cases.SWEEPS[name][0](), checkpoint=path, progress=seen.append)
    assert seen[0] == done
    close(cases.results(sweep), RESULTS[f"sweep-{name}"], tolerance(name))


def test_a_checkpoint_resumes_where_a_factorisation_rounds_differently(tmp_path):
    path = shutil.copy(FILES / "checkpoint-spectral.npz", tmp_path)
    arguments = cases.SWEEPS["spectral"][0]()
    arguments["system"] = jax.tree.map(
        lambda a: np.nextafter(a, 2 * a) if a.dtype == float else a, arguments["system"]
    )
    close(cases.results(jaxals.sweep(**arguments, checkpoint=path)), RESULTS["sweep-spectral"])


@pytest.mark.parametrize("name", second_cases.RUNS)
def test_trajectories_and_gradients_of_the_second_release(name):
    close(second_cases.course_and_gradients(name), SECOND_RESULTS[name])


@pytest.mark.parametrize("name", second_cases.SWEEPS)
def test_a_checkpoint_of_the_second_release_resumes(name, tmp_path):
    path = shutil.copy(SECOND / f"checkpoint-{name.replace(' ', '-')}.npz", tmp_path)
    done, seen = io.describe(path)["done"], []
    if name == "nonlinear" and jax.__version_info__ >= (0, 12):
        # This JAX traces the equations differently, so that release refuses its own file too.
        with pytest.raises(ValueError, match=r"differs in: data \(jax was 0\.10"):
            jaxals.sweep(**second_cases.SWEEPS[name][0](), checkpoint=path)
        return
    sweep = jaxals.sweep(**second_cases.SWEEPS[name][0](), checkpoint=path, progress=seen.append)
    assert seen[0] == done < 1
    close(cases.results(sweep), SECOND_RESULTS[f"sweep-{name}"])


def test_a_study_of_the_second_release_opens_and_resumes(tmp_path):
    saved, seen = io.restore(SECOND / "study.npz"), []
    path = shutil.copy(SECOND / "checkpoint-study.npz", tmp_path)
    resumed = second_cases.study(checkpoint=path, progress=seen.append)
    assert seen[0] == 0.625
    assert list(saved.grid["method"]) == list(resumed.grid["method"]) == ["als", "damped"]
    for study in (saved, resumed):
        close(study.values, SECOND_RESULTS["study"])


@pytest.mark.parametrize("folder", [FILES, SECOND], ids=["86f0bca", "28c0ae5"])
def test_every_call_still_binds_as_it_did(folder):
    for name, before in json.loads((folder / "interface.json").read_text())["signatures"].items():
        value = functools.reduce(getattr, name.split(".")[1:], jaxals)
        if before is None:
            continue
        now = cases.parameters(value)
        for place, (argument, kind, default) in enumerate(before):
            found = {each[0]: each for each in now}[argument]
            assert found[1] == kind and (
                "KEYWORD_ONLY" in kind or "VAR" in kind or found is now[place]
            )
            assert found[2] == default or (name, argument) in NEW_DEFAULTS, (name, argument)


@pytest.mark.parametrize("name", INTERFACE["fields"])
def test_fields_keep_their_order(name):
    fields = dataclasses.fields(getattr(jaxals, name))
    assert [field.name for field in fields if not field.kw_only] == INTERFACE["fields"][name]


def _refusals():
    rows, columns = cases.system_of("sparse_rows"), cases.system_of("columns")
    shifted = {"record": jaxals.metrics.error(np.arange(5.0))}

    def functions(rate=0.5, rule=cases.Backwards):
        return {"method": jaxals.als(lambda k: 1 + rate * k, sampler=rule(2))}

    class Backwards(cases.Backwards):
        def draw(self, system, tick):
            return (super().draw(system, tick) + (tick.count > 3)) % system.q

    yield "rows", {"system": rows.replace(b=np.nextafter(rows.b, 9))}, "data"
    yield "rows", {"method": jaxals.ps(0.7, 1.1)}, "method"
    yield "rows", {"method": jaxals.als(0.7, 1.2)}, "method"
    yield "rows", {"method": jaxals.als(0.7, 1.1, jaxals.sampling.cyclic())}, "method"
    yield "rows", shifted, "record"
    yield "rows", {"x0": None}, "x0"
    yield "rows", {"seeds": 3}, "seeds"
    yield "columns", {"system": columns.replace(b=1.01 * columns.b)}, "data"
    yield "columns", {"system": columns.replace(b=(1 + 1e-6) * columns.b)}, "data"
    yield "extended", shifted, "record"
    yield "custom", {"method": jaxals.als(jaxals.schedule([0, 5], [1, 8]))}, "method"
    yield "functions", functions(rate=0.6), "method"
    yield "functions", functions(rule=Backwards), "method"
    yield "functions", {"record": lambda system, state: state.x}, "record"


def test_a_checkpoint_is_still_refused_by_another_sweep(tmp_path):
    for name, change, named in _refusals():
        path = Path(shutil.copy(FILES / f"checkpoint-{name}.npz", tmp_path))
        with pytest.raises(ValueError, match=f"another sweep, which differs in: .*{named}"):
            jaxals.sweep(**cases.SWEEPS[name][0]() | change, checkpoint=path)
        assert path.read_bytes() == (FILES / path.name).read_bytes()
