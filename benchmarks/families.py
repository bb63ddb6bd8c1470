"""Each family under ALS, 2000 x 200 or positive definite 400 x 400: time a step"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxals
from benchmarks import loops
from benchmarks.timing import Cases, Entrant, Rows, race, running
from jaxals import problems, sketches

SIZE = 10


def against(system: Callable[[], Any], loop: Callable[[int], Any], steps: int) -> Rows:
    peer = Entrant(partial(loop, steps), steps)
    return race(running(jaxals.als(), system(), steps), {"Numba": peer}, rounds=3)


def cases() -> Cases:
    A, b, _ = problems.gaussian(2000, 200)
    P, c, _ = problems.positive_definite(400)
    At, S = A.T.copy(), np.random.default_rng(0).normal(size=(500, 2000))
    SA, Sb, B = S @ A, S @ b, np.linspace(1, 2, 200)
    values, U = np.linalg.eigh(P)
    U, D, inverses = U.T.copy(), SA / B, loops.block_inverses
    families = {
        "row_blocks": (
            partial(sketches.row_blocks, A, b, SIZE),
            partial(loops.blocks, A, b, inverses(A, SIZE, 1.0), 1.0, newton=False),
            50_000,
        ),
        "row_subsets": (
            partial(sketches.row_subsets, A, b, SIZE),
            partial(loops.subsets, A, b, SIZE, 1.0, newton=False),
            20_000,
        ),
        "coordinates": (
            partial(sketches.coordinates, P, c),
            partial(loops.coordinates, P, c, 1.0),
            10**6,
        ),
        "coordinate_blocks": (
            partial(sketches.coordinate_blocks, P, c, SIZE),
            partial(loops.blocks, P, c, inverses(P, SIZE, 1.0, True), 1.0, newton=True),
            50_000,
        ),
        "coordinate_subsets": (
            partial(sketches.coordinate_subsets, P, c, SIZE),
            partial(loops.subsets, P, c, SIZE, 1.0, newton=True),
            20_000,
        ),
        "columns": (
            partial(sketches.columns, A, b),
            partial(loops.columns, At, b, inverses(At, 1, 1.0), 1.0),
            100_000,
        ),
        "column_blocks": (
            partial(sketches.column_blocks, A, b, SIZE),
            partial(loops.columns, At, b, inverses(At, SIZE, 1.0), 1.0),
            10_000,
        ),
        "spectral": (
            partial(sketches.spectral, P, c),
            partial(loops.directions, values[:, None] * U, U @ c, U, values, 1.0),
            500_000,
        ),
        "general": (
            partial(sketches.general, A, b, S[:, :, None], B=B),
            partial(loops.directions, SA, Sb, D, (SA * D).sum(axis=1), 1.0),
            500_000,
        ),
        "refinement": (
            partial(sketches.refinement, P, c),
            partial(loops.refinement, P, c, np.linalg.inv(P + np.eye(400)), 1.0),
            1000,
        ),
        "gaussian": (
            partial(sketches.gaussian, A, b),
            partial(loops.gaussian, A, b, 1.0, kind="kaczmarz"),
            1000,
        ),
        "gaussian_pd": (
            partial(sketches.gaussian_pd, P, c),
            partial(loops.gaussian, P, c, 1.0, kind="pd"),
            2000,
        ),
        "gaussian_ls": (
            partial(sketches.gaussian_ls, A, b),
            partial(loops.gaussian, A, b, 1.0, kind="ls"),
            1000,
        ),
        "custom": (
            partial(sketches.custom, A, b, lambda key: jax.random.normal(key, (2000,))),
            partial(loops.gaussian, A, b, 1.0, kind="kaczmarz"),
            1000,
        ),
    }
    for name, family in families.items():
        label = f"{name}, size {SIZE}" if name.endswith(("blocks", "subsets")) else name
        yield label, partial(against, *family)
