"""The paper's general case: any B and G, with S given as a matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxals import _matrices
from jaxals._backend.in_place import at
from jaxals._matrices.dense import DenseRows
from jaxals._tools import checks
from jaxals._tools.arithmetic import squared
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Number, Tree, Work, as_pytree, derived, static
from jaxals.sketches._system import System
from jaxals.sketches._uneven_columns import warn_of_uneven_columns


class Sketch(NamedTuple):
    """S'A, S'b, and the directions (B^-1 A'S)^T, one in each row."""

    SA: jax.Array
    Sb: jax.Array
    directions: jax.Array


class Explicit(System):
    """A family that forms S'A. Subclasses supply `select`."""

    is_linear: ClassVar[bool] = True

    def residual(self, sketch: Sketch, x: jax.Array) -> jax.Array:
        return sketch.SA @ x - sketch.Sb

    def gram(self, sketch: Sketch) -> jax.Array:
        return sketch.SA @ sketch.directions.T

    def move(self, sketch: Sketch, x: jax.Array, u: jax.Array) -> jax.Array:
        return x - (u @ sketch.directions if self.p > 1 else u[0] * sketch.directions[0])

    def residual_cost(self) -> Work:
        m, n = self.A.shape
        return m, 2 * self.p * (m * self.A.row_length + m + n)

    def step_cost(self) -> Work:
        (rows, flops), move = self.residual_cost(), 2 * self.p * self.A.shape[1]
        return rows, flops + self._direction_flops() + move + self._solve_flops(self.p * move)

    def _direction_flops(self) -> Number:
        """What the directions cost, beyond S'A."""
        return 0


class AnyMetric(Explicit):
    """A family with a given B, whose index is S itself."""

    B: _matrices.Positive | None
    size: int = static()
    _: dataclasses.KW_ONLY
    row_norms: jax.Array = derived()

    def derived_fields(self) -> dict[str, Tree]:
        if self.B is None:
            warn_of_uneven_columns(self.A, checks.integer("size", self.size))
        return {"B": _metric(self.B, self.A), "row_norms": _row_norms(self.A)}

    @property
    def p(self) -> int:
        return self.size

    @property
    def q(self) -> int | None:
        return None

    def select(self, index: Tree) -> Sketch:
        S = index
        return self.sketch_of(self.A.adjoint_times(S), self.b @ S.conj(), self.row_norms @ abs(S))

    def sketch_of(self, AS: jax.Array, Sb: jax.Array, weight: jax.Array) -> Sketch:
        """The sketch with these A'S and S'b. `weight` is sum_i |S_ij| |a_i| for each column j."""
        # A column of S that A' sends to rounding noise would be followed as if it were a row.
        noise = 4 * float(jnp.finfo(AS.dtype).eps) * weight
        size = squared(AS).sum(axis=0)
        real = size > noise**2
        AS = jnp.where((real | (size == 0))[None, :], AS, 0)
        directions = AS if self.B is None else self.B.solve(AS)
        return Sketch(AS.conj().T, jnp.where(real, Sb, 0), directions.T)

    def _direction_flops(self) -> Number:
        return 0 if self.B is None else 2 * self.p * self.B.array.size

    def apply_B(self, v: jax.Array) -> jax.Array:
        return v if self.B is None else self.B.times(v)


class General(AnyMetric):
    """A finite family on a sparse A, which forms each sketch when its turn comes."""

    S: jax.Array

    def derived_fields(self) -> dict[str, Tree]:
        S = _sketches(self.S, self.A)
        sized = dataclasses.replace(self, size=S.shape[2])
        return AnyMetric.derived_fields(sized) | {"S": S, "size": sized.size}

    @property
    def q(self) -> int:
        return self.S.shape[-3]

    def select(self, index: jax.Array) -> Sketch:
        return super().select(at(self.S, index))

    def all_residuals(self, x: jax.Array) -> jax.Array:
        return jnp.einsum("qmp,m->qp", self.S.conj(), self.A @ x - self.b)


class FormedSketch(NamedTuple):
    """A `Sketch` whose two matrices are rows of stored ones."""

    SA: DenseRows
    Sb: jax.Array
    directions: DenseRows


class Formed(System):
    """A finite family whose sketches are all formed, and stacked as the rows of two matrices."""

    _: dataclasses.KW_ONLY
    SA: _matrices.Dense = derived()
    Sb: jax.Array = derived()
    directions: _matrices.Dense = derived()  # (B^-1 A'S)'
    B: _matrices.Positive | None
    S: jax.Array

    is_linear: ClassVar[bool] = True

    def derived_fields(self) -> dict[str, Tree]:
        unformed = General(self.A, self.b, B=self.B, size=1, S=self.S)
        unformed = dataclasses.replace(unformed, **unformed.derived_fields())
        return {"B": unformed.B, "S": unformed.S, **_form(unformed)}

    @property
    def p(self) -> int:
        return self.Sb.shape[-1]

    @property
    def q(self) -> int:
        return self.Sb.shape[-2]

    def select(self, index: jax.Array) -> FormedSketch:
        rows = index * self.p + jnp.arange(self.p, dtype=index.dtype)
        return FormedSketch(self.SA.take(rows), at(self.Sb, index), self.directions.take(rows))

    def residual(self, sketch: FormedSketch, x: jax.Array) -> jax.Array:
        return self.SA.dot(sketch.SA, x) - sketch.Sb

    def gram(self, sketch: FormedSketch) -> jax.Array:
        return self.SA.array_of(sketch.SA) @ self.directions.array_of(sketch.directions).conj().T

    def move(self, sketch: FormedSketch, x: jax.Array, u: jax.Array) -> jax.Array:
        return self.directions.add(sketch.directions, x, -u)

    def apply_B(self, v: jax.Array) -> jax.Array:
        return v if self.B is None else self.B.times(v)

    def all_residuals(self, x: jax.Array) -> jax.Array:
        return (self.SA @ x).reshape(self.Sb.shape) - self.Sb


class Custom(AnyMetric):
    """A family that a user's function draws."""

    function: Callable[[jax.Array], ArrayLike]

    def draw(self, key: jax.Array) -> jax.Array:
        return jnp.asarray(self.function(key), self.b.dtype).reshape(-1, self.size)


def _metric(B: Any, A: _matrices.Matrix) -> _matrices.Positive | None:
    return None if B is None else _matrices.as_positive("B", B, A.shape[1], A.dtype)


def _weight(G: Any, p: int, A: _matrices.Matrix) -> jax.Array | None:
    return None if G is None else _matrices.as_positive("G", G, p, A.dtype).to_dense()


def _sketches(given: Any, A: _matrices.Matrix) -> jax.Array:
    S = checks.cast("S", given, A.dtype)
    if S.ndim != 3 or S.shape[1] != A.shape[0] or S.size == 0:
        raise ValueError(
            f"S must have shape (q, {A.shape[0]}, p): q sketches, each with a row for every row "
            f"of A; got shape {S.shape}"
        )
    return S


@jax.jit
def _row_norms(A: _matrices.Matrix) -> jax.Array:
    return jnp.sqrt(jax.lax.stop_gradient(A.rough_squared_row_norms()))


@jax.jit
def _form(system: General) -> dict[str, Tree]:
    SA, Sb, directions = jax.vmap(system.select)(jnp.arange(system.q))
    SA, directions = (a.reshape(-1, system.A.shape[1]) for a in (SA, directions.conj()))
    return {"SA": _matrices.Dense(SA), "Sb": Sb, "directions": _matrices.Dense(directions)}


@entry
def general(A: Any, b: Any, S: Any, B: Any = None, G: Any = None) -> System:
    """Any finite family of sketches, in any geometry.

    Under SP it is the sketch-and-project of Gower and Richtarik (2015) in full generality.

    For dense A, every S'A and B^-1 A'S is formed once, and a step costs about 4pn operations. For
    sparse A they are formed at each step.

    Args:
        A: An m x n matrix, dense or sparse.
        b: A vector of length m.
        S: The q sketches, of shape (q, m, p).
        B: A positive definite n x n matrix, or a vector for a diagonal one. None is the identity.
        G: The same, p x p.
    """
    A, b = _matrices.as_system_data(A, b, S=S, B=B, G=G)
    S = _sketches(S, A)
    fields: dict[str, Tree] = {"B": B, "S": S, "G": _weight(G, S.shape[2], A)}
    system = General(A, b, size=S.shape[2], **fields) if A.sparse else Formed(A, b, **fields)
    return system.completed()


@entry
def custom(
    A: Any, b: Any, draw: Callable[[jax.Array], ArrayLike], B: Any = None, G: Any = None
) -> System:
    """A fresh sketch S = draw(key) at each step, in any geometry.

    `draw` is traced by JAX and returns shape (m, p), or (m,) for p = 1. A step costs p products
    with A' and p solves with B. The other arguments are those of `general`.
    """
    if not callable(draw):
        raise TypeError(f"draw must be a function from a key to S, got {type(draw).__name__}")
    S = jax.eval_shape(lambda key: jnp.asarray(draw(key)), jax.random.key(0))
    A, b = _matrices.as_system_data(A, b, S=jnp.zeros((), S.dtype), B=B, G=G)
    if S.ndim not in (1, 2) or S.shape[0] != A.shape[0] or S.size == 0:
        raise ValueError(f"draw must return S of shape ({A.shape[0]}, p), got shape {S.shape}")
    p = S.size // A.shape[0]
    return Custom(A, b, B=B, size=p, function=as_pytree(draw), G=_weight(G, p, A)).completed()
