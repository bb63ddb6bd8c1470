"""A process with four devices is killed; a pair resumes its work, and then loses a member."""

import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import chex
import pytest

from jaxals import io

WORKER = Path(__file__).with_name("worker.py")
sweep, study = map(runpy.run_path(str(WORKER)).get, ("sweep", "study"))


def launch(*commands):
    """Runs workers side by side, and returns the exit code and the output of each."""
    root = str(WORKER.parents[2])
    environment = os.environ | {"PYTHONPATH": root, "JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    workers = [
        subprocess.Popen([sys.executable, WORKER, *map(str, command)], env=environment, **options)
        for command in commands
    ]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [(worker.returncode, output) for worker, output in zip(workers, outputs, strict=True)]


def assert_as_on_one_device(result):
    expected = sweep()
    assert expected.values.std(axis=1)[:, 1:].min() > 0.01
    assert (result.final.key == expected.final.key).all()
    pair = [(r.values, r.final.replace(key=None)) for r in (result, expected)]
    chex.assert_trees_all_close(*pair, rtol=1e-13)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweeps")
    [(code, output)] = launch([folder, "meshes"])
    assert code == -signal.SIGKILL, output
    # Four of the five seeds of the second grid point are half way.
    assert io.describe(folder / "checkpoint.npz")["done"] == 0.7
    return folder


@pytest.fixture(scope="module")
def pair(folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    return launch(*([folder, "pair", rank, port] for rank in range(2)))


@pytest.mark.parametrize("mesh", ["default", "given"])
def test_meshes_with_uneven_seeds(folder, mesh):
    assert_as_on_one_device(io.restore(folder / f"{mesh}.npz"))


def test_two_processes_resume_a_killed_sweep_of_four_devices(folder, pair):
    for rank, (_, output) in enumerate(pair):
        assert (folder / f"resumed-{rank}.npz").exists(), output
        assert_as_on_one_device(io.restore(folder / f"resumed-{rank}.npz"))


def test_two_processes_share_a_study(folder, pair):
    expected = study().values
    for rank in range(2):
        found = io.restore(folder / f"study-{rank}.npz").values
        chex.assert_trees_all_close(found, expected, rtol=1e-12)
    assert io.describe(folder / "study.npz")["done"] == 1


def test_processes_with_different_arguments_are_refused(pair):
    assert all("the processes differ" in output for _, output in pair)


def test_when_one_dies_the_other_fails_and_the_checkpoint_resumes(folder, pair):
    (survivor, output), (victim, _) = pair
    assert victim == -signal.SIGKILL
    assert survivor not in (0, -signal.SIGKILL), output
    assert io.describe(folder / "pair.npz")["done"] == 0.3
    assert_as_on_one_device(sweep(checkpoint=folder / "pair.npz"))
