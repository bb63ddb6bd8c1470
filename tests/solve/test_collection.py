"""`solve` with its defaults on the public matrices."""

import numpy as np
import pytest

import jaxals
from jaxals import io, problems

CONDITION_UNDER_1E4 = [
    "ash219.mtx", "ash958.mtx", "abtaha2.mtx", "WorldCities.mtx", "ch8-8-b1.mtx", "rel6.mtx",
    "Maragal_1.mtx", "well1033.mtx", "lp_afiro.mtx", "crew1.mtx", "nemsafm.mtx", "bibd_16_8.mat",
    "Trefethen_20.mtx", "Trefethen_300.mtx", "gr_30_30.mtx", "young1c.mtx",
]  # fmt: skip
HARDER = ["illc1033.mtx", "bcsstk01.mtx", "494_bus.mtx"]


@pytest.mark.parametrize("name", CONDITION_UNDER_1E4 + HARDER)
def test_solved_or_honestly_not(data, name):
    A, b, _ = problems.planted(io.load(data / "matrices" / name)[0])
    solution = jaxals.solve(A, b, rtol=1e-8, max_steps=500 if name in HARDER else None)
    residual = np.linalg.norm(b - A @ np.asarray(solution.x))
    assert residual == pytest.approx(
        float(solution.residual_norm), rel=1e-3, abs=1e-14 * np.linalg.norm(b)
    )
    assert solution.converged == (residual <= 1e-8 * np.linalg.norm(b))
    assert solution.converged or name in HARDER
