"""Making figures, several at once: nothing is timed, and compiling uses one core."""

import functools
import gc
import importlib
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import threadpoolctl

import jaxals
from paper_figures import _curves, _style
from paper_figures._inputs import Options

_SLOW = ("special_cases", "extensions")


def _configure(options: Options) -> None:
    jaxals.configure(devices=1, cache=options.cache)
    threadpoolctl.threadpool_limits(1, "blas")  # idle threads would spin against the other jobs
    gc.set_threshold(100_000)  # at its usual pace, the collector keeps searching JAX's caches


def _make(options: Options, out: Path, pdf: bool, name: str) -> str:
    script, start = importlib.import_module(f"paper_figures.{name}"), time.perf_counter()
    # These compile many programs and run each briefly, so optimising costs more than it saves.
    jax.config.update("jax_disable_most_optimizations", options.quick or name == "special_cases")
    _curves.write(script.measure(options), out / f"{name}.csv")
    curves = _curves.read(out / f"{name}.csv")
    _style.save(script.draw, curves, out / name, pdf=pdf)
    return f"{out / name}.png ({time.perf_counter() - start:.0f} s)\n  {script.verdict(curves)}"


def made(names: list[str], options: Options, out: Path, *, pdf: bool, jobs: int) -> Iterator[str]:
    """Measures and draws each figure, and yields its path and its verdict."""
    make = functools.partial(_make, options, out, pdf)
    if min(jobs, len(names)) == 1:
        _configure(options)
        yield from map(make, names)
        return
    fresh = multiprocessing.get_context("spawn")  # JAX does not survive a fork
    with ProcessPoolExecutor(jobs, fresh, _configure, (options,)) as pool:
        # The slow ones start first, or one of them would run alone at the end.
        order = sorted(names, key=lambda name: name not in _SLOW)
        started = {name: pool.submit(make, name) for name in order}
        try:
            yield from (started[name].result() for name in names)
        finally:
            pool.shutdown(cancel_futures=True)
