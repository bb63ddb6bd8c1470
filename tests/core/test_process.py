"""Only `configure` touches the process."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxals
from jaxals._tools import process

SCRIPT = """
import os, sys, warnings
import jax
settings, environment = dict(jax.config.values), dict(os.environ)
import jaxals
assert {name: jax.config.values[name] for name in settings} == settings
assert dict(os.environ) == environment
assert not {"matplotlib", "tqdm"} & set(sys.modules)

jaxals.configure(devices=3, fuse_loops=False)
assert dict(os.environ) == environment
jaxals.configure(devices=3)
assert jax.numpy.ones(1).dtype == "float64" and jax.device_count() == 3
assert ("threshold" in os.environ["XLA_FLAGS"]) == (jax.__version_info__ < (0, 12))
assert "--xla_cpu_enable_fast_math=false" in jaxals._tools.process._xla_flags()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    jaxals.configure()
    assert not caught
    jaxals.configure(x64=False, devices=2)
assert "already started" in str(caught[0].message) and not jax.config.jax_enable_x64
"""


def test_import_changes_no_setting_and_configure_does(tmp_path):
    (tmp_path / "flags").write_text("--xla_cpu_enable_fast_math=false\n")
    own = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": str(tmp_path / "flags")}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(jaxals.__file__).parent.parent,
        env=os.environ | own,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_a_late_configure_warns_even_if_the_devices_are_right(monkeypatch):
    monkeypatch.setattr(process, "_in_force", None)
    monkeypatch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    jax.devices()
    before = jax.config.jax_default_matmul_precision
    with pytest.warns(UserWarning, match="already started"):
        jaxals.configure()
    jax.config.update("jax_default_matmul_precision", before)


OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
import numpy, threadpoolctl
from jaxals._tools import blas

def threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

before, pools = threads(), [ThreadPoolExecutor(1), ThreadPoolExecutor(1)]
for order in (1, -1):
    users = [(pool, blas.one_thread()) for pool in pools]
    for pool, context in users:
        pool.submit(context.__enter__).result()
    assert set(threads()) == {1}
    for pool, context in users[::order]:
        pool.submit(context.__exit__, None, None, None).result()
    assert threads() == before
"""


def test_overlapping_threads_leave_blas_as_they_found_it():
    """In a process of its own, since this one has limited BLAS for good."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    root = Path(jaxals.__file__).parent.parent
    subprocess.run([sys.executable, "-c", OVERLAPPING], env=environment, cwd=root, check=True)
