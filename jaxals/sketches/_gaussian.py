"""Gaussian pursuit: each step draws a fresh real standard normal matrix g."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxals import _matrices
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Number, Tree, derived, static
from jaxals.sketches._general import AnyMetric, Explicit, Sketch
from jaxals.sketches._system import System


def _normal(key: jax.Array, shape: tuple[int, int], dtype: DTypeLike) -> jax.Array:
    # Single precision halves the cost, and gives float32 and float64 runs the same sketches.
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


class Gaussian(AnyMetric):
    """S = L g, where L L' is the covariance."""

    cov: jax.Array | None
    root: jax.Array | None = derived()

    def derived_fields(self) -> dict[str, Tree]:
        cov, root = _matrices.covariance(self.cov, self.A.shape[0], self.A.dtype)
        return super().derived_fields() | {"cov": cov, "root": root}

    def draw(self, key: jax.Array) -> jax.Array:
        g = _normal(key, (self.A.shape[0], self.size), self.b.dtype)
        if self.root is None:
            return g
        return self.root[:, None] * g if self.root.ndim == 1 else self.root @ g


class AlongGaussian(Explicit):
    """A family in which x moves along g itself."""

    size: int = static()

    q = None

    @property
    def p(self) -> int:
        return self.size

    def draw(self, key: jax.Array) -> jax.Array:
        return _normal(key, (self.A.shape[1], self.size), self.b.dtype)


class GaussianPD(AlongGaussian):
    """B = A and S = g."""

    def derived_fields(self) -> dict[str, Tree]:
        _matrices.check_positive(self.A, "sketches.gaussian_pd")
        return {}

    def select(self, index: jax.Array) -> Sketch:
        g = index
        return Sketch(self.A.adjoint_times(g).conj().T, self.b @ g, g.T)

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.A @ v


class GaussianLS(AlongGaussian):
    """B = A'A and S = Ag."""

    def select(self, index: jax.Array) -> Sketch:
        g = index
        S = self.A @ g
        return Sketch(self.A.adjoint_times(S).conj().T, self.b @ S.conj(), g.T)

    def _direction_flops(self) -> Number:
        return 2 * self.p * self.A.shape[0] * self.A.row_length

    def apply_B(self, v: jax.Array) -> jax.Array:
        return self.A.adjoint_times(self.A @ v)


@entry
def gaussian(A: Any, b: Any, size: int = 1, B: Any = None, cov: Any = None) -> System:
    """Gaussian Kaczmarz: the `size` columns of S are drawn from N(0, cov), and G = I.

    Under SP it is the method of Gower and Richtarik (2015).

    A step costs `size` products with A', and as many solves with B.

    Args:
        A: An m x n matrix, dense or sparse.
        b: A vector of length m.
        size: The sketch size p.
        B: A positive definite n x n matrix, or a vector for a diagonal one. None is the identity.
        cov: The same, m x m; it may be singular.
    """
    A, b = _matrices.as_system_data(A, b, B=B, cov=cov)
    return Gaussian(A, b, B=B, size=checks.integer("size", size), cov=cov).completed()


@entry
def gaussian_pd(A: Any, b: Any, size: int = 1) -> System:
    """Gaussian descent for positive definite A: B = A, S = g ~ N(0, I), G = I.

    Under SP it is the method of Gower and Richtarik (2015).

    A step costs `size` products with A.
    """
    return GaussianPD.create(A, b, size=checks.integer("size", size))


@entry
def gaussian_ls(A: Any, b: Any, size: int = 1) -> System:
    """Gaussian least squares: B = A'A, S = Ag with g ~ N(0, I), G = I.

    Under SP it is the method of Gower and Richtarik (2015).

    A step costs `size` products with A and as many with A'.
    """
    return GaussianLS.create(A, b, size=checks.integer("size", size))
