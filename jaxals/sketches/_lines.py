"""What the families that pick rows, coordinates or columns have in common."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxals import _matrices
from jaxals._backend.in_place import at
from jaxals._tools import checks, draws
from jaxals._tools.pytree import Tree, static
from jaxals.sketches._system import System


class Pick(NamedTuple):
    """p lines of A.

    Attributes:
        indices: Their numbers.
        rows: The lines, as `Matrix.take` returns them.
        b: Their entries of b.
        live: False on the padding of a short last block; None if no block is short.
    """

    indices: jax.Array
    rows: Tree
    b: jax.Array
    live: jax.Array | None

    def masked(self, v: jax.Array) -> jax.Array:
        """v with zeros on the padding."""
        return v if self.live is None else jnp.where(self.live, v, 0)


class Lines(System):
    """A family whose sketches pick `size` lines of A: consecutive ones, or a `fresh` random set."""

    size: int = static()
    fresh: bool = static()

    is_linear: ClassVar[bool] = True
    _line: ClassVar[str] = "rows"

    def derived_fields(self) -> dict[str, Tree]:
        count, lines = self.A.shape[self._line == "columns"], f"the number of {self._line} of A"
        return {"size": checks.at_most("size", self.size, count, lines)}

    @property
    def _lines(self) -> _matrices.Matrix:
        """The matrix whose rows are the lines."""
        return self.A

    @abc.abstractmethod
    def _diagonal(self) -> jax.Array:
        """M for each line by itself."""

    def _line_residuals(self, x: Tree) -> jax.Array:
        """r for each line by itself."""
        return self.A @ x - self.b

    def _block_gram(self, pick: Pick) -> jax.Array:
        return self._lines.gram(pick.rows)

    @property
    def p(self) -> int:
        return self.size

    @property
    def q(self) -> int | None:
        return None if self.fresh else -(-self._lines.shape[0] // self.size)

    def draw(self, key: jax.Array) -> jax.Array:
        return draws.subset(draws.words_of(key), self.size, self._lines.shape[0])

    def select(self, index: jax.Array) -> Pick:
        if self.fresh:
            return self._pick(index, None)
        count = self._lines.shape[0]
        indices = index * self.size + jnp.arange(self.size, dtype=index.dtype)
        if count % self.size == 0:
            return self._pick(indices, None)
        return self._pick(jnp.minimum(indices, count - 1), indices < count)

    def residual(self, sketch: Pick, x: Tree) -> jax.Array:
        return sketch.masked(self.A.dot(sketch.rows, x) - sketch.b)

    def gram(self, sketch: Pick) -> jax.Array:
        M, live = self._block_gram(sketch), sketch.live
        return M if live is None else jnp.where(live[:, None] & live[None, :], M, 0)

    def sketched_product(self, sketch: Pick, v: Tree) -> jax.Array:
        return self.residual(sketch._replace(b=jnp.zeros_like(sketch.b)), v)

    def _pick(self, indices: jax.Array, live: jax.Array | None) -> Pick:
        return Pick(indices, self._lines.take(indices), self._targets(indices), live)

    def _targets(self, indices: jax.Array) -> jax.Array:
        return at(self.b, indices[0])[None] if indices.size == 1 else self.b[indices]

    def all_residuals(self, x: Tree) -> jax.Array:
        r = self._line_residuals(x)
        return jnp.pad(r, (0, -r.size % self.size)).reshape(-1, self.size)

    def all_grams(self) -> jax.Array:
        return self._diagonal()[:, None, None] if self.size == 1 else super().all_grams()
