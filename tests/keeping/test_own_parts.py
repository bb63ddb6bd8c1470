"""A sampler's memory, an update's key and a schedule of relaxation, in sweeps and studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxals
from jaxals import io, methods, sampling, sketches
from tests.keeping.test_checkpoints import interrupt_at

KEY = jax.random.key(0)
A = np.random.default_rng(0).normal(size=(5, 3))
SYSTEM = sketches.rows(A, A @ np.ones(3))


class Rarest(sampling.Sampler):
    """The worst row, with each distance divided by a power of its visits."""

    def draw(self, system, tick):
        return None

    def choose(self, system, drawn, scores):
        return jnp.argmax(scores.distances() / scores.memory["visits"] ** 8)

    def init(self, system):
        return {"visits": jnp.ones(system.q)}

    def remember(self, system, memory, index):
        return {"visits": memory["visits"].at[index].add(1)}


class Forgetful(Rarest):
    def remember(self, system, memory, index):
        return {"visits": memory["visits"].at[index].set(2)}


class Jittered(methods.Update):
    def step(self, sketch, state):
        u = sketch.residual(state.x) / (sketch.d + sketch.gram[0])
        return state.replace(x=sketch.move(state.x, self.factor(sketch.key) * u))

    def factor(self, key):
        return jax.random.uniform(key, minval=0.5)


class Wider(Jittered):
    def factor(self, key):
        return jax.random.uniform(key, minval=0.4)


def method(update=Jittered, sampler=Rarest, relaxation=lambda k: 1 / (1 + 0.1 * k)):
    return methods.from_update(update(), sampler=sampler(), relaxation=relaxation)


def iterate(system, state):
    return state.x


def sweep(method, **options):
    return jaxals.sweep(method, SYSTEM, KEY, 8, 2, {"rho": [0.5, 2]}, 2, iterate, **options)


def study(method, **options):
    def setup(seed, rho):
        return method.replace(rho=rho), SYSTEM, iterate

    return jaxals.study(setup, KEY, 8, 2, {"rho": [0.5, 2]}, 2, **options)


@pytest.mark.parametrize("many", [sweep, study])
def test_a_resumed_checkpoint_equals_single_steps_and_refuses_other_code(many, tmp_path):
    options = {"checkpoint": tmp_path / "partial.npz", "memory": 1}
    with pytest.raises(KeyboardInterrupt):
        many(method(), **options, progress=interrupt_at(0.8))
    assert io.describe(options["checkpoint"])["done"] == 13 / 16
    for other in (method(Wider), method(sampler=Forgetful), method(relaxation=lambda k: 0.9**k)):
        with pytest.raises(ValueError, match=r"differs in: (method|what setup returns)"):
            many(other, **options)
    result, last = many(method(), **options), method().replace(rho=2.0)
    state = last.init(SYSTEM, jax.random.fold_in(KEY, 1))
    for _ in range(8):
        state, _ = last.step(SYSTEM, state)
    np.testing.assert_allclose(result.values[1, 1, -1], state.x, rtol=1e-12)
    visits = result.final.memory["sampler.visits"]
    np.testing.assert_array_equal(visits[1, 1], state.memory["sampler.visits"])
    assert (result.values[:, 0, -1] != result.values[:, 1, -1]).all()


def test_a_schedule_of_relaxation_is_in_the_settings_and_the_checkpoint(tmp_path):
    def scheduled(last):
        return jaxals.ps(relaxation=jaxals.schedule([0, 4], [1.0, last]))

    io.save(tmp_path / "result.npz", sweep(scheduled(0.5), checkpoint=tmp_path / "partial.npz"))
    settings = io.restore(tmp_path / "result.npz").settings
    found = [settings[f"relaxation{part}"] for part in ("", ".steps", ".values")]
    assert found == ["schedule", [0, 4], [1, 0.5]]
    with pytest.raises(ValueError, match=r"relaxation.values was \[1.0, 0.5\] and is \[1.0, 0.6\]"):
        sweep(scheduled(0.6), checkpoint=tmp_path / "partial.npz")
    swept = jaxals.sweep(scheduled(0.5), SYSTEM, KEY, 1, grid={"relaxation": [0.5, 1.0]})
    np.testing.assert_allclose(2 * swept.final.x[0], swept.final.x[1])
    assert not any("relaxation" in name for name in swept.settings)
    with pytest.raises(ValueError, match="the first relaxation"):
        sweep(jaxals.ps(relaxation=lambda k: 3.0))
