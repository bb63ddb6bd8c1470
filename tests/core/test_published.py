"""The step counts of Ferreira, Acebron and Monteiro (arXiv:2401.02842), within 10%.

A and x* are standard normal, x0 = 0, and a run ends when |x - x*|^2 < 1e-8.
"""

import functools

import jax
import numpy as np
import pytest

import jaxals
from jaxals import metrics, sampling, sketches

COUNTS = {
    (2000, 50): {"squared_norm": 1098, "uniform": 1094, "cyclic": 1163},
    (2000, 100): {"squared_norm": 2350, "uniform": 2341, "cyclic": 2409},
    (4000, 500): {"squared_norm": 14489, "uniform": 14566, "cyclic": 12412},
    (20000, 1000): {"squared_norm": 26705, "uniform": 26788, "cyclic": 25121},
}


def problem(m, n, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((m, n)), rng.standard_normal(n)
    return sketches.rows(A, A @ x), metrics.error(x)


def count(rule, system, error, seed, steps, every):
    method = jaxals.sp(rule)
    state = method.init(system, jax.random.key(seed))
    errors = np.asarray(jaxals.run(method, system, state, steps, every, error)[1])
    assert errors[-1] < 1e-8
    return every * np.argmax(errors < 1e-8)


@pytest.mark.parametrize(("m", "n"), COUNTS)
def test_counts(m, n, optimised):
    # The cyclic rule draws nothing, so small cases take a new system for each run.
    build = functools.cache(functools.partial(problem, m, n))
    for name, published in COUNTS[m, n].items():
        rule, runs = getattr(sampling, name)(), range(10 if n <= 100 else 2)
        found = [count(rule, *build(s if n <= 100 else 0), s, 40 * n, n // 10) for s in runs]
        assert np.mean(found) == pytest.approx(published, rel=0.1), name
    if n == 1000:
        found = count(sampling.capped(0.5, None, 1), *build(0), 0, 3100, 20)
        assert found == pytest.approx(2814, rel=0.1)
