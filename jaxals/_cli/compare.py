"""`jaxals compare`."""

import argparse
import contextlib
import hashlib
import importlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxals
from jaxals import Method, catalogue, metrics, sampling, theory
from jaxals._cli import diagnosis, resume, rivals, run_length, source
from jaxals._cli.flags import RIVALS
from jaxals._cli.outcome import Outcome
from jaxals._cli.sweeps import Sweeps
from jaxals._cli.terminal import counted, say, show
from jaxals._tools import cache
from jaxals.sketches import System

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DENSE_FAMILIES = ("spectral", "refinement")
_DENSE_ORDER = 4096
_SETTINGS = ("method", "sampler", "size", "tau", "rho", "c", "seeds", "seed", "tol", "steps")


def run(arguments: argparse.Namespace) -> int:
    """Sweeps, prints the table and writes the figure."""
    entry = catalogue.find(catalogue.find(arguments.method).plain)
    if entry.name in RIVALS:
        raise ValueError(f"{entry.name} has no SP, PS and ALS forms; use --with {entry.name}")
    arguments.method, arguments.rho = entry.name, sorted(set(arguments.rho))
    arguments.rivals = [rivals.parse(text) for text in arguments.rivals]
    source.check_output(arguments.out, arguments, _SUFFIXES)
    folder = None if arguments.checkpoint is None else resume.prepare(arguments.checkpoint)
    jaxals.configure()
    with cache.persistent() if arguments.cache else contextlib.nullcontext():
        _compare(entry, folder, arguments)
    return 0


def _compare(entry: catalogue.Entry, folder: Path | None, arguments: argparse.Namespace) -> None:
    data = source.read(arguments)
    A, b = _prepared(data, entry)
    with ThreadPoolExecutor(1) as thread:  # this import goes on while XLA compiles
        thread.submit(importlib.import_module, "matplotlib.figure")
        plain, system = _build(A, b, arguments)
    others = {rival.label: rival.on(system, plain.sampler) for rival in arguments.rivals}
    x_star = np.asarray(theory.solution(system))
    initial = float(np.vdot(x_star, system.apply_B(jax.device_put(x_star))).real)
    if np.linalg.norm(A @ x_star) <= 1e-13 * np.linalg.norm(b):
        raise ValueError("no x fits b better than the start, x = 0; give another --rhs, or --plant")
    found, gram = diagnosis.diagnose(A, b, x_star, entry.family), diagnosis.typical_gram(system)
    about = f"{data.name}: {A.shape[0]:,} x {A.shape[1]:,}"
    rule = (arguments.sampler or entry.rule).replace("_", "-")
    setup = f"{entry.name}, {rule} sampling" + f", c = {arguments.c:g}" * (arguments.c != 1)
    show("\n".join([f"{about}; {setup}", *found.remarks]))
    error = metrics.error(x_star)

    def choose() -> run_length.Pace:
        if arguments.steps is not None:
            return run_length.spread(arguments.steps)
        # With an inconsistent b the error levels off. The trial then takes a consistent b, and
        # runs until it is well below that level.
        trial = _build(A, A @ x_star, arguments)[1] if found.floor else system
        target = max(arguments.tol, found.floor / 10) ** 2 * initial
        # A step of a method from --with counts as three of SP's.
        runs = arguments.seeds * (1 + 2 * len(arguments.rho) + 3 * len(others))
        return run_length.choose(plain, trial, error, target, arguments.seconds / runs)

    if folder is None:
        pace = choose()
    else:
        settings = {f"--{name}": getattr(arguments, name) for name in (*_SETTINGS, "seconds")}
        pace = resume.pace(folder, settings | {"data": _digest(A, b)}, choose)
    strengths = np.array(arguments.rho)
    options = {"steps": pace.steps, "seeds": arguments.seeds, "every": pace.every, "record": error}
    sweeps = Sweeps(system, jax.random.key(arguments.seed), options, arguments.progress, folder)
    # Where the trial has shown that the runs are short, most of the wait would be for compiling.
    short = folder is None and arguments.steps is None and not pace.limited
    ps = jaxals.ps(c=arguments.c, sampler=plain.sampler)
    squares = (sweeps.together if short else sweeps.apart)(ps, strengths / gram, others)
    results = {
        name: result.replace(values=np.sqrt(np.maximum(np.asarray(result.values), 0) / initial))
        for name, result in squares.items()
    }
    outcome = Outcome(results, strengths, arguments.tol)
    show(
        f"\nSteps to |x - x*|_B <= {arguments.tol:g} |x*|_B: medians of "
        f"{counted(arguments.seeds, 'seed')}, {counted(pace.steps, 'step')} each; "
        f"M = {gram:.3g}\n{outcome.table()}"
    )
    if not outcome.complete:
        show(f"\nNot every run reached {arguments.tol:g}: {_shortfall(pace, found, arguments)}.")
    flags = ", ".join([about, *found.flags, *["planted solution"] * data.planted])
    outcome.save(arguments.out, f"{flags}\n{setup}")
    say(f"wrote {arguments.out}")


def _prepared(data: source.Data, entry: catalogue.Entry) -> tuple[Any, np.ndarray]:
    """A and one b in double precision. b is scaled to 1, which leaves relative errors alone."""
    A, b = data.A, data.b
    if b.ndim == 2:
        say(f"b has {b.shape[1]} columns; comparing on the first")
        b = b[:, 0]
    A = A.astype(np.result_type(A.dtype, np.float64), copy=False)
    b = b.astype(np.result_type(b.dtype, np.float64))
    if scipy.sparse.issparse(A):
        dense = entry.family in _DENSE_FAMILIES and max(A.shape) <= _DENSE_ORDER
        A = A.toarray() if dense else scipy.sparse.csr_array(A)
    if abs(A).max() == 0:
        raise ValueError(f"{data.name}: every entry of A is zero, so there is nothing to compare")
    size = np.abs(b).max()
    return A, b / size if 0 < size < np.inf else b


def _build(A: Any, b: np.ndarray, arguments: argparse.Namespace) -> tuple[Method, System]:
    options = {name: value for name in ("size", "tau") if (value := getattr(arguments, name))}
    method, system = catalogue.build(arguments.method, A, b, **options)
    if arguments.sampler is not None:
        method = jaxals.sp(sampler=getattr(sampling, arguments.sampler)())
        method.sampler.check(system)
    return method, system


def _digest(A: Any, b: np.ndarray) -> str:
    digest = hashlib.sha256(repr(A.shape).encode())
    for part in (b, *((A.data, A.indices, A.indptr) if scipy.sparse.issparse(A) else (A,))):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


def _shortfall(
    pace: run_length.Pace, found: diagnosis.Diagnosis, arguments: argparse.Namespace
) -> str:
    reasons = ["b is inconsistent, so compare the last errors"] if found.floor else []
    if pace.limited:
        reasons.append(
            f"the runs were cut to fit about {arguments.seconds:g} s (raise --seconds, or lower "
            "--seeds)"
        )
    return "; ".join(reasons) or "for longer runs, set --steps"
