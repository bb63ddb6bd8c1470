import jax
import jax.numpy as jnp
import pytest

from jaxals import sketches


class WeightedRows(sketches.System):
    """Kaczmarz with a diagonal B, written as a user would write it."""

    weights: jax.Array
    p = 1

    @property
    def q(self):
        return self.A.shape[0]

    def select(self, index):
        return self.A.adjoint_times(jax.nn.one_hot(index, self.q)), self.b[index]

    def residual(self, sketch, x):
        return (sketch[0] @ x - sketch[1])[None]

    def gram(self, sketch):
        return jnp.sum(sketch[0] ** 2 / self.weights).reshape(1, 1)

    def move(self, sketch, x, u):
        return x - u[0] * sketch[0] / self.weights

    def apply_B(self, v):
        return self.weights * v


@pytest.fixture(scope="session")
def own_family():
    return lambda A, b, weights: WeightedRows.create(A, b, weights=jnp.asarray(weights))
