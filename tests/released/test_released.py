"""What commit 86f0bca did must not move. It wrote `files`, on JAX 0.10; never write them anew."""

import dataclasses
import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxals
from jaxals import io
from tests.core.reference import close
from tests.released import cases

FILES = Path(__file__).parent / "files"
INTERFACE = json.loads((FILES / "interface.json").read_text())
with np.load(FILES / "results.npz") as file:
    RESULTS = dict(file)
# These tolerances were 1e-5, and are now chosen by the solver.
NEW_DEFAULTS = {("jaxals.lstsq", "rtol"), ("jaxals.solve", "rtol")}


def joined(history):
    return np.hstack([np.reshape(history[k], (len(history[k]), -1)) for k in sorted(history)])


@pytest.mark.parametrize("run", cases.RUNS)
def test_trajectories_and_the_keys_of_the_memory(run):
    state, history = cases.trajectory(run)
    assert sorted(state.memory) == INTERFACE["memory"][run]
    close(joined(history), RESULTS[run])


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
    close(cases.results(sweep), RESULTS[f"sweep-{name}"])


def test_every_call_still_binds_as_it_did():
    for name, before in INTERFACE["signatures"].items():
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
