"""What a family of sketches supplies to the methods."""

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals import _matrices
from jaxals._backend.in_place import at, clipped
from jaxals._backend.tracing import is_traced
from jaxals._tools import blas, draws
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Number, PyTree, Tree, Work, derived, is_built_in, nbytes
from jaxals._tools.user_code import compiled, fingerprint
from jaxals.sketches._small_problem import Problem, Spectrum, decompose, problem
from jaxals.sketches._unsymmetric import faults, unsymmetric

Family = TypeVar("Family", bound="System")

_BATCH_BYTES = 2**25  # the working memory for tables that are built from every sketch
_DEFINITION = {"select", "residual", "gram", "move"}
_CONSEQUENCES = (
    "is_linear",
    "dense_rows",
    "all_residuals",
    "all_grams",
    "sketched_product",
    "clip_after_move",
)


class Tables(NamedTuple):
    """What a finite family computes once.

    Attributes:
        grams: M for every sketch, decomposed if it is symmetric and p > 1.
        sizes: |Y_i|_F^2 for every sketch.
        by_size: The sizes as a distribution.
        total: Their sum.
    """

    grams: jax.Array | Spectrum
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
        sketch_tables: What a finite family computes once: every M, and the samplers' weights.
        is_linear: Set it if `residual` and `move` are affine in x and u. A rule that looks at all
            q sketches may then update their residuals from a table.
        symmetric: Whether every M is symmetric and semidefinite, which `create` checks. Unset it
            if M may be any invertible matrix.
        one_sided: Whether the sketched equations are inequalities, so that u is never negative.
        keeps_vector: Whether a second vector goes with x; `residual` and `move` take the pair.
        selects_ahead: Whether `run` may select many sketches at once. Unset it if `select` needs
            far more memory than it returns.
        linearises_at_x: Whether there is no fixed Ax = b, so that each step works with
            `linearised_sketch` at its own x. Such a system has no tables.
    """

    A: _matrices.Matrix
    b: jax.Array
    _: dataclasses.KW_ONLY
    G: jax.Array | None = None
    sketch_tables: Tables | None = derived()

    is_linear: ClassVar[bool] = False
    symmetric: ClassVar[bool] = True
    one_sided: ClassVar[bool] = False
    keeps_vector: ClassVar[bool] = False
    selects_ahead: ClassVar[bool] = True
    linearises_at_x: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()

        # What a base class knows of its sketches does not hold once they are defined anew.
        def owner(name: str) -> int:
            return next(place for place, base in enumerate(cls.__mro__) if name in vars(base))

        latest = min(map(owner, _DEFINITION))
        if not is_built_in(cls.__mro__[latest]):
            for name in _CONSEQUENCES:
                if owner(name) > latest:
                    setattr(cls, name, vars(System)[name])

    @classmethod
    @entry
    def create(cls, A: Any, b: Any, **fields: Any) -> Self:
        """Checks A and b, in any accepted form, and builds the system with its tables."""
        return cls(*_matrices.as_system_data(A, b), **fields).completed()

    @entry
    def replace(self, **changes: Any) -> Self:
        """Returns the system with these fields changed, and all that follows from them anew."""
        if changes.keys() & {"A", "b"}:
            data = changes.get("A", self.A), changes.get("b", self.b)
            changes["A"], changes["b"] = _matrices.as_system_data(*data, G=self.G)
        if changes.get("G") is not None:
            dtype = changes.get("b", self.b).dtype
            changes["G"] = _matrices.as_positive("G", changes["G"], self.p, dtype).to_dense()
        return dataclasses.replace(self, **changes).completed()

    def derived_fields(self) -> dict[str, Tree]:
        """The fields that follow from the others. `create` and `replace` call this to set them."""
        return {}

    def completed(self) -> Self:
        """The system with its derived fields and its tables worked out afresh."""
        system = dataclasses.replace(self, **self.derived_fields(), sketch_tables=None)
        return _with_sound_grams(system).with_tables()

    @property
    @abc.abstractmethod
    def p(self) -> int:
        """The number of columns of each S."""

    @property
    @abc.abstractmethod
    def q(self) -> int | None:
        """The number of sketches, or None if each step draws a fresh one."""

    def draw(self, key: jax.Array) -> Tree:
        """Draws the index of a fresh sketch, when q is None. It may be any pytree."""
        raise NotImplementedError(f"{type(self).__name__} has q = None, so it must define draw")

    def select(self, index: Tree) -> Tree:
        """Works out, without x, whatever the next three methods share. By default, the index."""
        return index

    @abc.abstractmethod
    def residual(self, sketch: Tree, x: Tree) -> jax.Array:
        """r = S'(Ax - b), of shape (p,)."""

    @abc.abstractmethod
    def gram(self, sketch: Tree) -> jax.Array:
        """M = S'A B^-1 A'S, of shape (p, p)."""

    @abc.abstractmethod
    def move(self, sketch: Tree, x: Tree, u: jax.Array) -> Tree:
        """x - B^-1 A'S u."""

    def apply_B(self, v: jax.Array) -> jax.Array:
        """B v. By default B is the identity."""
        return v

    def apply_G(self, z: jax.Array) -> jax.Array:
        """G z."""
        return z if self.G is None else self.G @ z

    def residual_cost(self) -> Work:
        """The rows of A that one residual reads, and its flops. By default, those of p rows."""
        return self.p, 2 * self.p * self.A.row_length

    def step_cost(self) -> Work:
        """The same for a plain step. By default a residual, a solve, and a move as dear."""
        rows, flops = self.residual_cost()
        return rows, 2 * flops + self._solve_flops(self.p * flops)

    def _solve_flops(self, gram: Number) -> Number:
        """Two products with stored factors, after forming and factoring M if it is fresh."""
        return 4 * self.p**2 + (gram + self.p**3 / 3 if self.q is None else 0)

    def check_start(self, x0: jax.Array) -> None:
        """Warns if steps from this x0 are likely to fail."""

    def kept_start(self) -> jax.Array | None:
        """The first value of a kept vector that does not follow from x."""
        return None

    def kept_at(self, x: jax.Array) -> jax.Array | None:
        """The kept vector, if it is an affine function of x."""
        return None

    def linearised_sketch(self, sketch: Tree, x: jax.Array) -> Tree:
        """What `residual`, `gram` and `move` receive in a step from x, if `linearises_at_x`."""
        return sketch

    def unsketched_residual(self, x: jax.Array) -> jax.Array:
        """Ax - b, or what stands for it."""
        return self.A @ x - self.b

    @property
    def shortens_steps(self) -> bool:
        """Whether each step is cut to its `safe_step_fraction`."""
        return False

    def safe_step_fraction(self, x: jax.Array, after: jax.Array) -> jax.Array:
        """How much of the way from x to `after` a step may go, if `shortens_steps`."""
        return jnp.ones((), x.real.dtype)

    # The rest has defaults that follow from the above; the built-in families know quicker ways.

    def small_problem(self, gram: jax.Array | Spectrum, d: jax.Array) -> Problem:
        """dG + M, ready to be solved with."""
        if self.symmetric or isinstance(gram, Spectrum):
            return problem(gram, self.G, d)
        return unsymmetric(gram, self.G, d)

    def sketched_loss(self, problem: Problem, r: jax.Array, z: jax.Array | None) -> jax.Array:
        """f_S, from the sketch's small problem and residual. `z=None` is zero."""
        return problem.loss(r, z, self.G)

    def stored_gram(self, index: Tree, sketch: Tree) -> jax.Array | Spectrum:
        """M from the tables, if there are any."""
        tables = self.sketch_tables
        return self.gram(sketch) if tables is None else at(tables.grams, index)

    def clip_after_move(
        self, sketch: Tree, x: jax.Array, lower: jax.Array, upper: jax.Array
    ) -> jax.Array:
        """x within its bounds, given that only a move along this sketch has taken it out."""
        return clipped(x, lower, upper)

    def sketched_product(self, sketch: Tree, v: Tree) -> jax.Array:
        """S'A v: the residual without b."""
        return jax.jvp(lambda x: self.residual(sketch, x), (v,), (v,))[1]

    def all_residuals(self, x: Tree) -> jax.Array:
        """r for every sketch, of shape (q, p)."""
        return self._each(lambda index: self.residual(self.select(index), x))

    def all_grams(self) -> jax.Array:
        """M for every sketch, of shape (q, p, p)."""
        return self._each(lambda index: self.gram(self.select(index)))

    @property
    def dense_rows(self) -> jax.Array | None:
        """A as an array, if it is dense, B = I and sketch i is row i; otherwise None."""
        return None

    @property
    def factors_at_each_step(self) -> bool:
        """Whether each step calls LAPACK."""
        return self.p > 1 and (self.q is None or not self.symmetric)

    def with_tables(self) -> Self:
        """The system with its `sketch_tables`, if it is finite."""
        if self.q is None or self.linearises_at_x or self.sketch_tables is not None:
            return self
        with blas.one_thread(self.p > 1 and self.q > 1):
            tables = _tabulate(self, code=_code_of_grams(self))
            return dataclasses.replace(self, sketch_tables=jax.block_until_ready(tables))

    def _each(self, function: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Maps a function over the q indices, in batches that fit in memory."""
        assert self.q is not None
        length = self.A.shape[1] if self.p > 1 or not self.A.sparse else 1
        work = nbytes(jax.eval_shape(self.select, jnp.int32(0))) + 8 * self.p * length
        batch = max(1, min(_BATCH_BYTES // work, -(-self.q // 16)))
        # Repeating the last index is cheaper than compiling a second, shorter batch.
        indices = jnp.minimum(jnp.arange(-(-self.q // batch) * batch, dtype=jnp.int32), self.q - 1)
        results = lax.map(jax.vmap(function), indices.reshape(-1, batch))
        return results.reshape(-1, *results.shape[2:])[: self.q]


def check_system(system: object) -> None:
    """Refuses what is not a system."""
    if not isinstance(system, System):
        raise TypeError(
            "system must come from jaxals.sketches, as in sketches.rows(A, b); "
            f"got {type(system).__name__}"
        )
    if not (system.linearises_at_x or isinstance(system.A, _matrices.Matrix)):
        raise TypeError(
            "system holds an A that was never checked; build it with create(A, b), and change it "
            "with system.replace(A=...)"
        )


def check_linear(system: System, user: str, advice: str) -> None:
    """Refuses a system that has no fixed A and b, on behalf of a `user` that needs them."""
    if system.linearises_at_x:
        raise ValueError(
            f"{user} needs a linear system Ax = b, which {type(system).__name__} is not; {advice}"
        )


def check_finite_family(system: System, user: str) -> None:
    """Refuses an endless family, on behalf of a `user` that keeps a multiplier for each sketch."""
    check_linear(system, user, "use ps or als")
    if system.q is None:
        raise ValueError(f"{user} keeps a multiplier for each sketch, so it needs a finite family")


def check_symmetric(system: System, user: str) -> None:
    """Refuses a family whose steps are not projections, on behalf of a `user` that needs them."""
    if not system.symmetric:
        raise ValueError(f"{user} does not cover {type(system).__name__}, whose M is not symmetric")


def _with_sound_grams(system: Family) -> Family:
    """Refuses a user's family whose M is not what it declares.

    Compiled code cannot raise, so where M is traced all the numbers of such a family become NaN.
    """
    if is_built_in(type(system)) or system.linearises_at_x or not system.symmetric:
        return system
    with jax.ensure_compile_time_eval():
        skew, negative = _faults(lax.stop_gradient(system), code=_code_of_grams(system))
    if is_traced(skew):

        def spoilt(leaf: jax.Array) -> jax.Array:
            inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            return jnp.where(skew | negative, jnp.nan, leaf) if inexact else leaf

        return jax.tree.map(spoilt, system)
    if skew or negative:
        raise ValueError(
            f"{type(system).__name__}.gram returns an M that "
            f"{'is not symmetric' if skew else 'has a negative eigenvalue'}. If that is "
            "meant, as with a mismatched adjoint, declare `symmetric = False` in the class"
        )
    return system


def _code_of_grams(system: System) -> Hashable:
    return fingerprint(_some_grams, system)


def _some_grams(system: System) -> jax.Array:
    if system.q is not None:
        return system.all_grams()
    keys = jax.random.split(jax.random.key(0), 4)
    return lax.map(lambda key: system.gram(system.select(system.draw(key))), keys)


@compiled
def _faults(system: System) -> tuple[jax.Array, jax.Array]:
    return faults(_some_grams(system))


def tables_of(system: System) -> Tables:
    """The tables of a finite family."""
    check_linear(system, "a rule that weighs rows by their norms", "use uniform or greedy sampling")
    tables = system.with_tables().sketch_tables
    assert tables is not None
    return tables


@compiled
def _tabulate(system: System) -> Tables:
    M, G = system.all_grams(), system.G
    whitened = M if G is None else jnp.linalg.inv(G) @ M
    sizes = jnp.trace(whitened, axis1=1, axis2=2).real
    if not system.symmetric:
        sizes = abs(jnp.diagonal(whitened, axis1=1, axis2=2)).sum(axis=1)
        return Tables(M, sizes, draws.table(sizes), sizes.sum())
    grams = M.real if system.p == 1 else jax.vmap(lambda M: decompose(M, G))(M)
    return Tables(grams, sizes, draws.table(sizes), sizes.sum())
