import jax
import numpy as np
import pytest

import jaxals
from jaxals import metrics, sketches


@pytest.fixture(scope="session")
def problem():
    A = np.random.default_rng(0).normal(size=(12, 4))
    return A, A @ np.ones(4)


@pytest.fixture(scope="session")
def sweep(problem):
    """One small sweep, with any arguments changed."""
    usual = {
        "method": jaxals.als(c=1.01),
        "system": sketches.rows(*problem),
        "key": jax.random.key(3),
        "steps": 6,
        "seeds": 3,
        "grid": {"rho": [0.5, 2.0]},
        "every": 2,
        "record": metrics.error(np.ones(4)),
        "memory": 1,  # one trajectory and one record a task: 18 tasks
    }
    return lambda **changes: jaxals.sweep(**usual | changes)
