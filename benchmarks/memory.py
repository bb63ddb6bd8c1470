"""Peak memory of the whole process"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxals
from benchmarks.timing import Cases, Rows
from jaxals import metrics, problems, sketches


def _peak_of_a_large_sweep() -> int:
    jaxals.configure()
    A, b, x = problems.gaussian(2000, 1000)
    jaxals.sweep(
        jaxals.als(),
        sketches.rows(A, b),
        jax.random.key(0),
        200,
        seeds=10_000,
        grid={"rho": np.logspace(-4, 0, 10)},
        every=20,
        record=metrics.error(x),
        keep="moments",
    )
    # Unlike getrusage, this starts afresh in a new process. It needs Linux.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def large_sweep() -> Rows:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return [(f"{fresh.submit(_peak_of_a_large_sweep).result() / 1e9:.2f} GB", "", "", "", "")]


def cases() -> Cases:
    yield "100,000 trajectories at n = 1000, moments only", large_sweep
