"""A grid over a family's field equals NumPy at each value, and has derivatives and checkpoints."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxals
from jaxals import sampling, sketches
from tests.keeping.test_checkpoints import interrupt_at

KEY = jax.random.key(0)
A = np.random.default_rng(0).normal(size=(6, 40))
b = A @ np.ones(40)
GRID = {"system.power": [0.0, 0.5, 1.0], "rho": [0.1, 1.0]}


class Scaled(sketches.System):
    """Kaczmarz with B = diag(1, 2, ..., n)^power."""

    power: float
    p, q = 1, len(A)

    def _direction(self, i):
        return self.A.to_dense()[i] / jnp.arange(1, 41, dtype=self.b.dtype) ** self.power

    def residual(self, i, x):
        return (self.A.to_dense()[i] @ x - self.b[i])[None]

    def gram(self, i):
        return (self.A.to_dense()[i] @ self._direction(i)).reshape(1, 1)

    def move(self, i, x, u):
        return x - u * self._direction(i)

    def residual_cost(self):
        return 1 + self.power, 80

    def derived_fields(self):
        if isinstance(self.power, float) and self.power < 0:
            raise ValueError("power must not be negative")
        return {}


SYSTEM, METHOD = Scaled.create(A, b, power=0.25), jaxals.ps(sampler=sampling.cyclic())


def by_hand(power, rho, targets=b):
    x, records = np.zeros(40), [0.0]
    for i in np.arange(8) % 6:
        direction = A[i] / np.arange(1, 41) ** power
        x = x - (A[i] @ x - targets[i]) / (1 / rho + A[i] @ direction) * direction
        records.append(power * x[-1] + x[0])
    return np.array(records[::4])


def ends(system, state):
    return system.power * state.x[-1] + state.x[0]


def sweep(grid=GRID, system=SYSTEM, **options):
    return jaxals.sweep(METHOD, system, KEY, 8, 2, grid, 4, ends, **options)


EXPECTED = np.reshape([by_hand(*point) for point in itertools.product(*GRID.values())], (3, 2, 3))


def test_each_value_has_its_own_tables_record_and_cost():
    result = sweep()
    np.testing.assert_allclose(result.values[:, :, 1], EXPECTED, atol=1e-13)
    np.testing.assert_allclose(result.cost("passes")[:, 0, 0, -1], np.array([1, 1.5, 2]) * 8 / 6)
    assert result.select(**{"system.power": 0.5}).settings["system.power"] == 0.5


def test_a_study_passes_the_axis_to_setup():
    def setup(seed, **point):
        system = SYSTEM.replace(power=point["system.power"])
        return METHOD.replace(rho=point["rho"]), system, ends

    result = jaxals.study(setup, KEY, 8, 1, GRID, 4)
    np.testing.assert_allclose(result.values[:, :, 0], EXPECTED, atol=1e-13)


def test_the_derivative_equals_finite_differences():
    def loss(powers):
        return sweep({"system.power": powers}, keep="moments").mean()[:, -1].sum()

    powers, h = np.array([0.2, 0.7]), 1e-6
    expected = [(by_hand(p + h, 1.0) - by_hand(p - h, 1.0))[-1] / (2 * h) for p in powers]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(powers), expected, rtol=1e-6)


def test_a_checkpoint_resumes_and_knows_the_values(tmp_path):
    options = {"checkpoint": tmp_path / "sweep.npz", "memory": 1}
    with pytest.raises(KeyboardInterrupt):
        sweep(**options, progress=interrupt_at(0.4))
    with pytest.raises(ValueError, match="differs in: grid"):
        sweep(GRID | {"system.power": [0.0, 0.5, 2.0]}, **options)
    np.testing.assert_allclose(sweep(**options).values[:, :, 0], EXPECTED, atol=1e-13)


def test_right_hand_sides_in_single_precision_under_a_rule_with_a_table():
    system, targets = sketches.rows(A.astype("f4"), b.astype("f4")), np.stack([b, b[::-1]])
    result = jaxals.sweep(jaxals.sp(sampling.greedy()), system, KEY, 8, grid={"system.b": targets})
    assert result.final.x.dtype == np.float32
    for found, target in zip(result.final.x[:, 0], targets, strict=True):
        x, sizes = np.zeros(40), (A**2).sum(axis=1)
        for _ in range(8):
            i = np.argmax((A @ x - target) ** 2 / sizes)
            x -= (A[i] @ x - target[i]) / sizes[i] * A[i]
        np.testing.assert_allclose(found, x, atol=1e-5)


@pytest.mark.parametrize(
    ("grid", "system", "words"),
    [
        ({"system.size": [1, 2]}, sketches.rows(A, b), r"only \['system.b'\].*use study"),
        ({"system.A": [A, A]}, SYSTEM, r"only \['system.b', 'system.power'\]"),
        ({"system.power": [1.0, -1.0]}, SYSTEM, "power must not be negative"),
        ({"system.b": [1.0, 2.0]}, SYSTEM, r"a stack of values of shape \(6,\)"),
    ],
)
def test_refusals(grid, system, words):
    with pytest.raises(ValueError, match=words):
        sweep(grid, system)
