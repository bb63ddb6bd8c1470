"""Reverse mode through ALS: dense at 2000 x 500, sparse at 20000 x 10000, time a step"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxals
from benchmarks import data
from benchmarks.timing import Cases, Rows, seconds, shown
from benchmarks.updates import Own
from jaxals import methods, problems, sketches

ARGUMENTS = ("rho", "b", "A")


class Case(NamedTuple):
    """A run, and the arguments for which it is differentiated."""

    problem: Callable[[], problems.Problem]
    family: Callable[..., sketches.System]
    steps: int
    arguments: str = "rho"
    method: Callable[..., jaxals.Method] = jaxals.als


def with_a_dense_row() -> problems.Problem:
    A = data.sparse(20_000, 10_000).A
    return problems.planted(scipy.sparse.vstack([A, np.ones((1, 10_000))], format="csr"))


@functools.lru_cache(maxsize=1)
def forward_run(case: Case) -> tuple[Callable[..., jax.Array], Any, tuple[Any, ...]]:
    """A loss of (rho, b, the entries of A), its compiled form, and those three."""
    A, b, _ = case.problem()
    pattern = BCOO.from_scipy_sparse(A) if scipy.sparse.issparse(A) else None

    def loss(rho: float, b: jax.Array, entries: jax.Array) -> jax.Array:
        A = entries if pattern is None else BCOO((entries, pattern.indices), shape=pattern.shape)
        system, method = case.family(A, b), case.method(rho)
        state, _ = jaxals.run(method, system, method.init(system, jax.random.key(0)), case.steps)
        return jnp.sum(state.x**2)

    given = 1e-3, jnp.asarray(b), jnp.asarray(A) if pattern is None else pattern.data
    return loss, jax.jit(loss).lower(*given).compile(), given


def gradient(case: Case, argument: str) -> Rows:
    loss, forward, given = forward_run(case)
    traced, compiled = jax.jit(jax.grad(loss, ARGUMENTS.index(argument))), []
    compiling = seconds(lambda: compiled.append(traced.lower(*given).compile()))
    rounds = [[seconds(partial(f, *given)) for f in (*compiled, forward)] for _ in range(3)]
    ours, peer = np.min(rounds, axis=0) / case.steps
    scratch = compiled[0].memory_analysis().temp_size_in_bytes
    figures = f"{shown(ours)}, {scratch / 1e6:.0f} MB", "the forward run", shown(peer)
    return [(*figures, f"{ours / peer:.3g}", f"{compiling:.2f} s")]


dense, definite = partial(problems.gaussian, 2000, 500), partial(problems.positive_definite, 500)
tall = partial(problems.gaussian, 40_000, 500)
sparse, scan = partial(data.sparse, 20_000, 10_000), partial(problems.tomography, 48, 90)
blocks, subsets = partial(sketches.row_blocks, size=10), partial(sketches.row_subsets, size=10)
bounded, heavy = partial(jaxals.als, bounds=(0, 1)), partial(jaxals.als, momentum=0.3)
own = partial(methods.from_update, Own())
CASES = {
    "rows, a million steps": Case(dense, sketches.rows, 10**6, "rho A"),
    "rows, 40000 x 500": Case(tall, sketches.rows, 100_000, "A"),
    "rows with bounds": Case(dense, sketches.rows, 50_000, "rho", bounded),
    "rows with momentum": Case(dense, sketches.rows, 50_000, "b", heavy),
    "sparse rows, a million steps": Case(sparse, sketches.rows, 10**6, "b A"),
    "sparse rows with momentum": Case(sparse, sketches.rows, 200_000, "rho", heavy),
    "sparse rows and one dense, own update": Case(
        with_a_dense_row, sketches.rows, 10_000, "rho A", own
    ),
    "tomography": Case(scan, sketches.rows, 100_000, "rho A"),
    "tomography with bounds": Case(scan, sketches.rows, 50_000, "rho", bounded),
    "blocks of 10": Case(dense, blocks, 10_000, "rho A"),
    "subsets of 10": Case(dense, subsets, 3000, "rho"),
    "coordinates, of order 500": Case(definite, sketches.coordinates, 200_000, "rho A"),
    "columns": Case(dense, sketches.columns, 30_000, "b A"),
    "gaussian": Case(dense, sketches.gaussian, 300, "rho"),
}


def cases() -> Cases:
    for name, case in CASES.items():
        for argument in case.arguments.split():
            yield f"{name}, for {argument}", partial(gradient, case, argument)
