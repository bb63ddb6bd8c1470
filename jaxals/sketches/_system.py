"""What a family of sketches supplies to the methods."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxals import _matrices
from jaxals._tools import blas, draws
from jaxals._tools.arithmetic import clipped
from jaxals._tools.pytree import PyTree, at, nbytes
from jaxals.sketches import _update

_BATCH_BYTES = 2**25  # the working memory for tables that are built from every sketch


class Tables(NamedTuple):
    """What a finite family computes once.

    Attributes:
        grams: M for every sketch, decomposed if p > 1.
        sizes: |Y_i|_F^2 for every sketch.
        by_size: The sizes as a distribution.
        total: Their sum.
    """

    grams: Any
    sizes: jax.Array
    by_size: draws.Table
    total: jax.Array


class System(PyTree, abc.ABC):
    """The data A and b, with a geometry B and G and a family of sketches S.

    The functions of `jaxals.sketches` build these. To add a family, subclass this and supply `p`,
    `q`, `residual`, `gram` and `move`; a family with no end has `q = None` and supplies `draw`.
    A subclass is a frozen dataclass and a pytree: annotate any further arrays as fields, and build
    it with `create`.

    Attributes:
        A: The matrix. It has `shape`, `dtype`, `A @ x`, `adjoint_times(y)` and `to_dense()`.
            For rows R at their own cost, `rows = A.take(indices)` serves `A.dot(rows, x)` = R x,
            `A.add(rows, x, u)` = x + R'u and `A.gram(rows)` = R R'.
        b: The right-hand side.
        G: The p x p matrix that weighs the penalty, or None for the identity.
    """

    A: _matrices.Matrix
    b: jax.Array
    G: jax.Array | None = dataclasses.field(default=None, kw_only=True)
    _tables: Tables | None = dataclasses.field(default=None, kw_only=True, repr=False)

    _one_sided: ClassVar[bool] = False  # the rows are inequalities

    @classmethod
    def create(cls, A: Any, b: Any, **fields: Any) -> Self:
        """Checks A and b, in any accepted form, and builds the system with its tables."""
        return cls(*_matrices.as_system_data(A, b), **fields)._with_tables()

    @property
    @abc.abstractmethod
    def p(self) -> int:
        """The number of columns of each S."""

    @property
    @abc.abstractmethod
    def q(self) -> int | None:
        """The number of sketches, or None if each step draws a fresh one."""

    def draw(self, key: jax.Array) -> Any:
        """Draws the index of a fresh sketch, when q is None. It may be any pytree."""
        raise NotImplementedError(f"{type(self).__name__} has q = None, so it must define draw")

    def select(self, index: Any) -> Any:
        """Works out, without x, whatever the next three methods share. By default, the index."""
        return index

    @abc.abstractmethod
    def residual(self, sketch: Any, x: Any) -> jax.Array:
        """r = S'(Ax - b), of shape (p,)."""

    @abc.abstractmethod
    def gram(self, sketch: Any) -> jax.Array:
        """M = S'A B^-1 A'S, of shape (p, p)."""

    @abc.abstractmethod
    def move(self, sketch: Any, x: Any, u: jax.Array) -> Any:
        """x - B^-1 A'S u."""

    def apply_B(self, v: jax.Array) -> jax.Array:
        """B v. By default B is the identity."""
        return v

    def apply_G(self, z: jax.Array) -> jax.Array:
        """G z."""
        return z if self.G is None else self.G @ z

    # A family may keep a second vector beside x. Its `residual` and `move` then take the pair.

    def _keep(self) -> jax.Array | None:
        """The kept vector at the start."""
        return None

    def _recompute(self, x: jax.Array) -> jax.Array | None:
        """The kept vector afresh, if it follows from x."""
        return None

    # The rest has defaults that follow from the above; the built-in families know quicker ways.

    def _problem(self, gram: Any, d: jax.Array) -> Any:
        return _update.problem(gram, self.G, d)

    def _loss(self, problem: Any, r: jax.Array, z: jax.Array | None) -> jax.Array:
        return problem.loss(r, z, self.G)

    def _clip(self, sketch: Any, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        """Restores the bounds after a move along this sketch."""
        return clipped(x, lower, upper)

    def _residuals(self, x: Any) -> jax.Array:
        """r for every sketch, of shape (q, p)."""
        return self._each(lambda index: self.residual(self.select(index), x))

    def _grams(self) -> jax.Array:
        """M for every sketch, of shape (q, p, p)."""
        return self._each(lambda index: self.gram(self.select(index)))

    def _stored_gram(self, index: Any, sketch: Any) -> Any:
        return self.gram(sketch) if self._tables is None else at(self._tables.grams, index)

    def _each(self, function: Any) -> Any:
        """Maps a function over the q indices, in batches that fit in memory."""
        assert self.q is not None
        length = self.A.shape[1] if self.p > 1 or not self.A.sparse else 1
        work = nbytes(jax.eval_shape(self.select, jnp.int32(0))) + 8 * self.p * length
        batch = max(1, min(_BATCH_BYTES // work, -(-self.q // 16)))
        # Repeating the last index is cheaper than compiling a second, shorter batch.
        indices = jnp.minimum(jnp.arange(-(-self.q // batch) * batch, dtype=jnp.int32), self.q - 1)
        results = lax.map(jax.vmap(function), indices.reshape(-1, batch))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: self.q], results)

    @property
    def _factors_as_it_goes(self) -> bool:
        return self.q is None and self.p > 1

    def _with_tables(self) -> Self:
        if self.q is None or self._tables is not None:
            return self
        with blas.one_thread(self.p > 1 and self.q > 1):
            return self.replace(_tables=jax.block_until_ready(_tabulate(self)))


@jax.jit
def _tabulate(system: System) -> Tables:
    M, G = system._grams(), system.G
    whitened = M if G is None else jnp.linalg.inv(G) @ M
    sizes = jnp.trace(whitened, axis1=1, axis2=2).real
    grams = M.real if system.p == 1 else jax.vmap(lambda M: _update.decompose(M, G))(M)
    return Tables(grams, sizes, draws.table(sizes), sizes.sum())
