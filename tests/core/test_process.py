"""Only `configure` touches the process."""

import os
import subprocess
import sys
from pathlib import Path

import threadpoolctl

import jaxals
from jaxals._tools import blas

SCRIPT = """
import os, sys, warnings
import jax
settings, environment = dict(jax.config.values), dict(os.environ)
import jaxals
assert {name: jax.config.values[name] for name in settings} == settings
assert dict(os.environ) == environment
assert not {"matplotlib", "tqdm"} & set(sys.modules)

jaxals.configure(devices=3)
assert jax.numpy.ones(1).dtype == "float64" and jax.device_count() == 3
assert "--xla_cpu_enable_fast_math=false" in os.environ["XLA_FLAGS"]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    jaxals.configure(x64=False, devices=2)
assert "already started" in str(caught[0].message) and not jax.config.jax_enable_x64
"""


def test_import_changes_no_setting_and_configure_does():
    own = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_cpu_enable_fast_math=false"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(jaxals.__file__).parent.parent,
        env=os.environ | own,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_overlapping_users_leave_blas_as_they_found_it():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2):
        before, first, second = threads(), blas.one_thread(), blas.one_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
