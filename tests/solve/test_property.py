"""`solve` and `lstsq` beside SciPy, over structure, storage, scaling, precision and route."""

import itertools
import warnings

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import jaxals
from jaxals._solve import choice, inputs, traced

N = 24
SEEDS = 3
DECADES = {np.float64: 15, np.float32: 6}  # each way; single precision has no room for more
STRUCTURES = ["dense", "banded", "graph", "singular", "free graph", "tall", "wide"]


def unscaled(structure, generator):
    """A matrix whose nonzero singular values are all of moderate size."""
    if structure == "banded":
        return np.triu(np.tril(generator.uniform(-1, 1, (N, N)), 1), -1) + 3 * np.eye(N)
    if "graph" in structure:
        ends = np.r_[np.c_[1:N, : N - 1], generator.integers(N, size=(N, 2))]
        edges = np.eye(N)[ends[:, 0]] - np.eye(N)[ends[:, 1]]
        return edges.T @ edges + np.eye(N) * (structure == "graph")
    m, n = {"tall": (3 * N, N), "wide": (N, 3 * N)}.get(structure, (N, N))
    U, values, Vt = np.linalg.svd(generator.normal(size=(m, n)), full_matrices=False)
    values = np.geomspace(1, 0.05, N) * (np.arange(N) < N - 3 * (structure == "singular"))
    return U * values @ Vt


def trials(structures, dtype):
    """Consistent problems A = diag(rows) G diag(columns), with x = y / columns."""
    for structure, by_rows, by_columns, seed in itertools.product(
        structures, [0, 1], [0, 1], range(SEEDS)
    ):
        generator = np.random.default_rng([STRUCTURES.index(structure), by_rows, by_columns, seed])
        G = unscaled(structure, generator)
        rows, columns = (
            10 ** (scaled * generator.uniform(-1, 1, size) * DECADES[dtype])
            for scaled, size in zip((by_rows, by_columns), G.shape, strict=True)
        )
        y = np.linalg.pinv(G, 1e-10) @ G @ generator.normal(size=G.shape[1])
        A, b = (rows[:, None] * G * columns).astype(dtype), (rows * (G @ y)).astype(dtype)
        yield f"{structure}, rows {by_rows}, columns {by_columns}, seed {seed}", A, b, G, y, columns


def faults(name, x, converged, A, b, G, y, columns):
    """A false "converged", or a failure where SciPy succeeds."""

    def distance(x):
        # The shortest x depends on the units. Its part in the row space does not.
        change = np.asarray(x, float) * columns - y
        return np.linalg.norm(change if (columns == 1).all() else G @ change) / np.linalg.norm(y)

    good = 1e-7 if A.dtype == np.float64 else 3e-3
    if converged:
        return [] if distance(x) < good else [f"{name}: converged, but {distance(x):.0e} off"]
    with warnings.catch_warnings(action="ignore"):
        answers = [scipy.linalg.lstsq(A, b)[0]]
        if np.linalg.matrix_rank(G) == max(G.shape):
            answers.append(scipy.linalg.lu_solve(scipy.linalg.lu_factor(A), b))
        return [f"{name}: failed"] * any(distance(x) < good for x in answers)


@pytest.mark.parametrize("dtype", DECADES)
@pytest.mark.parametrize("large", [False, True], ids=["small", "large"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("solve", [jaxals.solve, jaxals.lstsq])
def test_on_the_host(monkeypatch, solve, form, large, dtype):
    if large:
        for name in ("_AT_ONCE", "_SMALL", "_FEWEST_STEPS", "_SPARSE_COLUMNS"):
            monkeypatch.setattr(choice, name, 0)
        monkeypatch.setattr(choice, "_STEP", 1e-9)
        for module in (choice, inputs):
            monkeypatch.setattr(module, "FORMED_AT_ONCE", 0)
    found = []
    for name, A, b, *rest in trials(STRUCTURES, dtype):
        solution = solve(form(A), b)
        found += faults(name, solution.x, solution.converged, A, b, *rest)
    assert not found, "; ".join(found)


SQUARE = STRUCTURES[:5]


@pytest.mark.parametrize(
    ("solve", "structures", "dtype", "route"),
    [
        (jaxals.solve, SQUARE, np.float64, "jit"),
        (jaxals.lstsq, SQUARE, np.float32, "jit"),
        (jaxals.solve, SQUARE, np.float32, "large, exported"),
        (jaxals.lstsq, SQUARE, np.float64, "large, exported"),
        (jaxals.lstsq, SQUARE, np.float64, "large"),
        (jaxals.lstsq, ["tall"], np.float64, "jit"),
        (jaxals.solve, ["wide"], np.float64, "exported"),
    ],
)
def test_under_a_trace(monkeypatch, solve, structures, dtype, route):
    if "large" in route:
        monkeypatch.setattr(traced, "_SMALL", 0)
    program = jax.jit(lambda A, b: ((solution := solve(A, b)).x, solution.converged))
    problems, found = list(trials(structures, dtype)), []
    if "exported" in route:
        program = jax.jit(jax.export.export(program)(*problems[0][1:3]).call)
    for name, A, b, *rest in problems:
        found += faults(name, *program(A, b), A, b, *rest)
    assert not found, "; ".join(found)


@pytest.mark.parametrize("solve", [jaxals.solve, jaxals.lstsq])
def test_an_operator_too_large_to_write_out_never_claims_a_wrong_x(monkeypatch, solve):
    """It gets no factorisation, as an exported sparse A gets none, so it may fail if scaled."""
    monkeypatch.setattr(inputs, "COPY_ENTRIES", 0)
    program, found = jax.jit(lambda A, b: solve(jaxals.operator(A.dot, A.shape), b)), []
    for name, A, b, *rest in trials(SQUARE, np.float64):
        if (solution := program(A, b)).converged or "rows 0, columns 0" in name:
            found += faults(name, solution.x, solution.converged, A, b, *rest)
    assert not found, "; ".join(found)
