"""A family of random blocks that are factored once and used many times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._matrices import Dense, Operator
from jaxals._matrices.views import Adjoint
from jaxals._solve.stages import Stage, plan
from jaxals._tools import draws
from jaxals._tools.pytree import PyTree, at, static
from jaxals.sketches import System
from jaxals.sketches._columns import Columns
from jaxals.sketches._coordinates import Coordinates
from jaxals.sketches._lines import Lines
from jaxals.sketches._rows import Rows
from jaxals.sketches._update import inverse_cholesky


class Task(PyTree):
    """What to iterate on: a family, the matrix whose rows are its lines, and k right-hand sides."""

    family: str = static()
    lines: Operator
    B: jax.Array

    def stages(self) -> tuple[Stage, ...]:
        """The stages that suit this task."""
        return plan(self.family, self.lines.shape, self.lines.dtype, self.lines.sparse)

    def system(self, b: jax.Array, size: int) -> Lines:
        """The library's family of random subsets, for one right-hand side."""
        lines: Any = self.lines
        if self.family == "rows":
            return Rows(lines, b, size, True, b)
        if self.family == "coordinates":
            return Coordinates(lines, b, size, True)
        A: Any = Adjoint(lines)
        return Columns(A, b, size, True, lines, jnp.ones(lines.shape[0]))

    def restricted(self, indices: jax.Array) -> "Task":
        """A copy of some rows, as a task of its own."""
        return Task(self.family, Dense(self.lines.read(indices)), self.B[:, indices])


class Factor(NamedTuple):
    """The small problem of PS with G = diag(M), as H = W'W."""

    W: jax.Array

    def multiplier(self, r: jax.Array, z: None, G: None) -> jax.Array:
        """u = H r."""
        return ((self.W @ r).conj() @ self.W).conj()


def factor(M: jax.Array, penalty: float) -> Factor:
    """Factors M + penalty diag(M). Zero lines get no weight."""
    diagonal = jnp.diagonal(M).real
    scale = jnp.where(diagonal == 0, 0, lax.rsqrt(diagonal)).astype(M.dtype)
    identity = jnp.eye(len(M), dtype=M.dtype)
    unit = jnp.where(identity == 1, 1 + penalty, M * scale[:, None] * scale[None, :])
    return Factor(inverse_cholesky(unit) * scale[None, :])


class Pool(System):
    """The sketches of `subsets` that `table` lists, with their factors."""

    subsets: Lines
    table: jax.Array
    factors: Factor

    @property
    def p(self) -> int:
        return self.table.shape[1]

    @property
    def q(self) -> int:
        return self.table.shape[0]

    def select(self, index: jax.Array) -> Any:
        return self.subsets.select(at(self.table, index))

    def residual(self, sketch: Any, x: Any) -> jax.Array:
        return self.subsets.residual(sketch, x)

    def gram(self, sketch: Any) -> jax.Array:
        return self.subsets.gram(sketch)

    def move(self, sketch: Any, x: Any, u: jax.Array) -> Any:
        return self.subsets.move(sketch, x, u)

    def _recompute(self, x: jax.Array) -> jax.Array | None:
        return self.subsets._recompute(x)

    def _stored_gram(self, index: Any, sketch: Any) -> Factor:
        return at(self.factors, index)

    def _problem(self, gram: Factor, d: jax.Array) -> Factor:
        return gram


def draw_table(words: jax.Array, stage: Stage, count: int, sparse: bool) -> jax.Array:
    """The lines of each block. Each layer cuts up one ordering, wrapping round at its end."""
    if stage.size == count:
        return jnp.arange(count, dtype=jnp.int32)[None]
    places = jnp.arange(stage.blocks * stage.size, dtype=jnp.uint32) % count

    def layer(number: jax.Array) -> jax.Array:
        return draws.permuted(draws.block(words, 1, number), places, count)

    # In a sparse matrix neighbouring lines tend to be the coupled ones, so two staggered layers
    # keep them together.
    ordered = min(2, stage.layers - 1) if sparse else 0
    first = draws.index(words, count).astype(jnp.uint32)
    runs = [(places + first + j * (stage.size // 2)) % count for j in range(ordered)]
    shuffles = jax.vmap(layer)(jnp.arange(stage.layers - ordered, dtype=jnp.uint32))
    layers = [*(run.astype(jnp.int32) for run in runs), shuffles.ravel()]
    return jnp.concatenate(layers).reshape(-1, stage.size)


def with_worst(table: jax.Array, residuals: jax.Array) -> jax.Array:
    """Gives one place in each block to the worst line of one stretch of the matrix.

    A few lines that alone fix some unknown would otherwise be missed by every sample.
    """
    blocks, count = len(table), len(residuals)
    length = -(-count // blocks)
    stretches = jnp.pad(residuals, (0, blocks * length - count)).reshape(blocks, length)
    worst = jnp.minimum(jnp.arange(blocks) * length + stretches.argmax(axis=1), count - 1)
    return table.at[:, 0].set(worst.astype(table.dtype))
