import atexit
import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
import threadpoolctl

jax.config.update("jax_enable_x64", True)
# Most tests run a small program once, so optimising it takes longer than it saves.
jax.config.update("jax_disable_most_optimizations", True)
# Python frames in a lowered program serve only profilers, and they slow the lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # for the programs that the tests start
# Most of the suite's time goes on compiling. The first flag saves a tenth, and the second half.
_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # later versions lack it
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# The programs that the tests start must leave the user's cache alone.
_CACHE = tempfile.TemporaryDirectory(prefix="jaxals-cache-")
atexit.register(_CACHE.cleanup)
os.environ["JAXALS_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("MPLBACKEND", "Agg")
# The workers already fill the cores, and BLAS's idle threads would spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpoolctl.threadpool_limits(1, "blas")
# JAX's caches hold millions of objects, and the collector's usual pace would go through them often.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program keeps memory mappings, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices and format samples."""
    if not os.environ.get("JAXALS_DATA"):
        pytest.skip("JAXALS_DATA does not name the folder of public matrices")
    return Path(os.environ["JAXALS_DATA"])


@pytest.fixture
def optimised():
    """The compiler as users have it, for long runs."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
