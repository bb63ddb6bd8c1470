"""Laws that hold on tall, wide, rank-deficient and badly scaled systems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxals
from jaxals import sketches
from tests.core.reference import close, indices_of, iterates, normal, stepped

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
cases = pytest.mark.parametrize(
    ("family", "size", "shape"),
    [
        (sketches.row_blocks, 1, (7, 5)),
        (sketches.row_blocks, 1, (4, 6)),
        (sketches.row_blocks, 2, (4, 6)),
        (sketches.row_subsets, 3, (7, 5)),
    ],
)
seeds, ranks = st.integers(0, 10**6), st.integers(1, 6)


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


def problem(seed, shape, rank, spread=0):
    A = normal(seed, shape[0], rank) @ normal(seed + 1, rank, shape[1])
    A *= 10.0 ** np.random.default_rng(seed).uniform(-spread, spread, (shape[0], 1))
    return A, A @ normal(seed + 2, shape[1]), normal(seed + 3, shape[1])


@cases
@seeded
@given(seeds, ranks, powers(-3, 3), st.sampled_from([1.0, 0.5, 2.0]))
def test_steps_are_the_minimisers(family, size, shape, seed, rank, rho, c):
    A, b, x0 = problem(seed, shape, rank)
    states, infos = stepped(jaxals.als(rho, c), family(A, b, size), 5, x0)
    blocks = [i if np.ndim(i) else size * i + np.arange(size) for i in indices_of(infos)]
    close([state.x for state in states], iterates("als", A, b, blocks, rho, c, x0), 1e-8)


@cases
@seeded
@given(seeds, ranks, st.integers(0, 4), powers(-8, 16))
def test_v_falls_by_twice_the_loss_and_x_stays_in_the_row_space(
    family, size, shape, seed, rank, spread, rho
):
    A, b, x0 = problem(seed, shape, rank, spread)
    unit = A / np.linalg.norm(A, axis=1, keepdims=True)
    projector = np.linalg.pinv(unit, rtol=1e-10) @ unit
    solution = x0 + projector @ (normal(seed + 2, shape[1]) - x0)
    states, infos = stepped(jaxals.als(rho), family(A, b, size), 5, x0)
    xs, zs = np.array([s.x for s in states]), np.array([s.z for s in states])
    V = ((xs - solution) ** 2).sum(axis=1) + (zs**2).sum(axis=1) / rho
    close(-np.diff(V) / V[0], 2 * np.array([info.loss for info in infos]) / V[0], 1e-6)
    close((xs - x0) @ projector, xs - x0, 1e-6)


@cases
@seeded
@given(seeds, ranks, powers(-60, 60))
def test_scaling_the_data_is_scaling_rho(family, size, shape, seed, rank, scale):
    A, b, x0 = problem(seed, shape, rank)
    plain, scaled = (
        stepped(jaxals.als(2 / s**2), family(s * A, s * b, size), 5, x0)[0][-1] for s in (1, scale)
    )
    close(scaled.x, plain.x, 1e-9)
