"""A family and a sampler written outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxals
from jaxals import sampling, sketches
from tests.core.reference import FAMILIES, KEY, close, indices_of, iterates, path, stepped, x_of

A, B = FAMILIES["rows"].data()[:2]


class Differences(sketches.System):
    """S = e_i - weight e_(i+1)."""

    weight: jax.Array

    @property
    def p(self):
        return 1

    @property
    def q(self):
        return len(self.b) - 1

    def select(self, index):
        A = self.A.to_dense()
        row = A[index] - self.weight * A[index + 1]
        return row, self.b[index] - self.weight * self.b[index + 1]

    def residual(self, sketch, x):
        return (sketch[0] @ x - sketch[1])[None]

    def gram(self, sketch):
        return (sketch[0] @ sketch[0]).reshape(1, 1)

    def move(self, sketch, x, u):
        return x - u[0] * sketch[0]


class BetterNeighbour(sampling.Sampler):
    """The larger loss of a random sketch and the one `stride` places on."""

    stride: int

    def draw(self, system, tick):
        first = jax.random.randint(tick.key, (), 0, system.q)
        return jnp.stack([first, (first + self.stride) % system.q])

    def choose(self, system, drawn, scores):
        return drawn[jnp.argmax(scores.losses(drawn))]


def test_a_new_family_under_a_new_sampler():
    system = Differences.create(A, B, weight=jnp.array(0.5))
    method, key = jaxals.als(0.7, sampler=BetterNeighbour(2)), jax.random.fold_in(KEY, 1)
    indices = indices_of(stepped(method, system, 12, key=key)[1])
    wanted = iterates("als", A[:-1] - 0.5 * A[1:], B[:-1] - 0.5 * B[1:], indices)
    assert len(set(indices)) > 2
    close(path(method, system, 12, key=key), wanted)
    result = jaxals.sweep(method, system, KEY, 12, 2, {"rho": [0.1, 0.7, 1, 2]}, record=x_of)
    close(result.values[1, 1], wanted)


def test_a_new_family_under_a_rule_that_tracks_every_residual():
    S = (np.eye(7, 6) - 0.5 * np.eye(7, 6, -1)).T[:, :, None]
    method = jaxals.als(0.7, sampler=sampling.greedy())
    wanted = [state.x for state in stepped(method, sketches.general(A, B, S), 12)[0]]
    close(path(method, Differences.create(A, B, weight=jnp.array(0.5)), 12), wanted)


def test_an_index_out_of_range_is_not_silent():
    class Astray(sampling.Sampler):
        def draw(self, system, tick):
            return jnp.int32(99)

    system, method = jaxals.sketches.rows(np.eye(3), np.ones(3)), jaxals.sp(Astray())
    with pytest.warns(RuntimeWarning, match="indices are below q"):
        jaxals.run(method, system, method.init(system, jax.random.key(0)), 2)
