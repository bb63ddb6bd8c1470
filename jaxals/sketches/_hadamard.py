"""The subsampled randomized Hadamard transform (Ailon and Chazelle, 2006)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import scipy.linalg
from jax import lax

from jaxals import _matrices
from jaxals._tools import checks, draws
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Tree, Work
from jaxals.sketches._general import AnyMetric, Sketch
from jaxals.sketches._system import System

_RADIX = 16  # a transform of this order is quickest as one product
_LEAST_BAND = 64


class Hadamard(AnyMetric):
    """S' is p random rows of H D, for the orthogonal Hadamard matrix H and random signs D.

    The index is (the row numbers, the signs).
    """

    selects_ahead: ClassVar[bool] = False

    @property
    def order(self) -> int:
        """The order of H: m, padded to a power of two."""
        return 1 << (self.A.shape[0] - 1).bit_length()

    def derived_fields(self) -> dict[str, Tree]:
        padded = "the number of rows of A rounded up to a power of two"
        checks.at_most("size", self.size, self.order, padded)
        return super().derived_fields()

    def residual_cost(self) -> Work:
        m, n = self.A.shape
        if self.A.by_products:
            return super().residual_cost()
        return m, m * n * (self.size.bit_length() + 1) + 2 * self.size * n

    def draw(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        signs = jax.random.rademacher(jax.random.fold_in(key, 0), self.b.shape, jnp.int8)
        return draws.subset(draws.words_of(key), self.size, self.order), signs

    def select(self, index: tuple[jax.Array, jax.Array]) -> Sketch:
        chosen, signs = index[0], index[1].astype(self.b.dtype) * self.order**-0.5
        height = min(self.order, max(_LEAST_BAND, 1 << (self.size - 1).bit_length()))

        def column(j: jax.Array) -> jax.Array:
            return signs * _entries(chosen[j], jnp.arange(len(signs), dtype=jnp.int32), signs.dtype)

        def of_band(R: jax.Array, rows: jax.Array) -> jax.Array:
            # H is a Kronecker product, so each band needs a transform of its own height only.
            mixed = _transformed(signs[rows][:, None] * R)[chosen % height]
            return _entries(chosen, rows[0], R.dtype)[:, None] * mixed

        SA, Sb = (
            each.left_product(self.size, column, of_band, height)
            for each in (self.A, _matrices.Dense(self.b[:, None]))
        )
        weight = jnp.full(self.size, self.row_norms.sum() * self.order**-0.5)
        return self.sketch_of(SA.conj().T, Sb[:, 0], weight)


def _entries(i: jax.Array, j: jax.Array, dtype: Tree) -> jax.Array:
    """Entries of Sylvester's Hadamard matrix: -1 where i and j share an odd number of bits."""
    return (1 - 2 * (lax.population_count(i & j) & 1)).astype(dtype)


def _transformed(R: jax.Array) -> jax.Array:
    """The fast Walsh-Hadamard transform of each column, without its scale."""
    done = 1
    while done < len(R):
        radix = min(_RADIX, len(R) // done)
        H = jnp.asarray(scipy.linalg.hadamard(radix), R.dtype)
        R = jnp.einsum("ij,ajb->aib", H, R.reshape(done, radix, -1)).reshape(R.shape)
        done *= radix
    return R


@entry
def hadamard(A: Any, b: Any, size: int) -> System:
    """Kaczmarz on `size` mixtures of all rows, by a fresh randomized Hadamard transform.

    B = I, G = I and S' = P H D: random signs, the orthogonal Hadamard matrix, and `size` of its
    rows (Ailon and Chazelle, 2006). A is taken to have zero rows up to the next power of two.

    S is never formed. A step costs about mn log(size) on a dense A or a row function, and `size`
    products with A' on a sparse A or an operator.
    """
    return Hadamard.create(A, b, B=None, size=checks.integer("size", size))
