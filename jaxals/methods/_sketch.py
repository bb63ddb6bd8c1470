"""The sketch that an update's step receives."""

import dataclasses
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxals._backend.in_place import read_before_write
from jaxals._backend.residuals import saved
from jaxals._tools import checks
from jaxals._tools.pytree import Number, PyTree, Tree
from jaxals.methods._state import State
from jaxals.sampling import Sampler, Tick
from jaxals.sketches import System
from jaxals.sketches._small_problem import Problem

Pair: TypeAlias = jax.Array | tuple[jax.Array, jax.Array]  # x, with any vector kept beside it


class Prepared(NamedTuple):
    """A sketch as far as it can be worked out without x, and so for many steps at once."""

    index: Tree
    d: jax.Array
    selected: Tree
    problem: Problem | None  # None on a nonlinear system, where it has to wait for x


def prepare(system: System, index: Tree, d: jax.Array) -> Prepared:
    """Reads a sketch and sets up its small problem."""
    selected = system.select(index)
    if system.linearises_at_x:
        return Prepared(index, d, selected, None)
    return Prepared(index, d, selected, _small_problem(system, index, selected, d))


def _small_problem(system: System, index: Tree, selected: Tree, d: jax.Array) -> Problem:
    if system.q is not None:  # compiled code cannot raise, so an index out of range gives NaN
        d = jnp.where((index >= 0) & (index < system.q), d, jnp.nan)
    return system.small_problem(system.stored_gram(index, selected), d)


class Point(NamedTuple):
    """An x that a step has met.

    Attributes:
        kept: The vector that the family keeps beside it, or None.
        u: The u with x = state.x - B^-1 A'S u, or None if moves alone did not lead to it.
    """

    x: jax.Array
    kept: jax.Array | None
    u: jax.Array | None


class Sketch(PyTree):
    """One sketch S at one penalty, as `Update.step` receives it. M is S'A B^-1 A'S.

    Attributes:
        system: The system that S belongs to.
        index: What the sampler drew, as `Info.index` reports it.
        d: 1/rho.
        relaxation: The factor that `move` puts on u: the method's `relaxation`.
    """

    system: System
    _sampler: Sampler
    index: Tree
    d: jax.Array
    _selected: Tree
    _problem: Problem
    relaxation: Number = 1.0
    _trail: list[Point] = dataclasses.field(default_factory=list)  # state.x, then each x it made
    _tick: Tick | None = None
    # Each u of `solve` with its B^-1 A'S u, where the small problem has that to more digits.
    _solved: list[tuple[jax.Array, jax.Array]] = dataclasses.field(default_factory=list)

    def residual(self, x: ArrayLike) -> jax.Array:
        """r = S'(Ax - b), of shape (p,), at any x. A zero row counts as satisfied.

        `columns` has it at the cost of a column at `state.x` and at what `move` makes of that;
        at any other x it costs a product with A. A nonlinear system is linearised at `state.x`.
        """
        r = self.system.residual(self._selected, self._pair(self._point(x)))
        return self._problem.reachable(saved(r, self.system.A))

    def solve(self, r: ArrayLike, z: ArrayLike | None = None, least: ArrayLike = 0) -> jax.Array:
        """u = (dG + M)^+ (r + dGz), where `z=None` is zero.

        Given apart from r, z keeps its part in the null space of M even at d = 0. If the sketch is
        an inequality, u is kept from falling below `least`.
        """
        r, z = self._small("r", r), None if z is None else self._small("z", z)
        u = self._problem.multiplier(r, z, self.system.G)
        if displacement := getattr(self._problem, "displacement", None):
            self._solved.append((u, displacement(r, z, u)))
        return jnp.maximum(u, least) if self.system.one_sided else u

    def move(self, x: ArrayLike, u: ArrayLike) -> jax.Array:
        """x - relaxation B^-1 A'S u, for any x, at the cost of the sketch's own entries."""
        start, relaxed = self._point(x), self._relaxed(u)
        if self._solved:
            solved, displacement = self._solved[-1]
            share, rest = _split(relaxed, solved)
            moved = self.system.move(self._selected, start.x - share * displacement, rest)
            return self._remember(moved, None)
        pair = self.system.move(self._selected, self._pair(start), relaxed)
        return self._remember(pair, None if start.u is None else start.u + relaxed)

    def apply_G(self, z: ArrayLike) -> jax.Array:
        """G z, with the G of `solve`."""
        z = self._small("z", z)
        return z if self.system.G is None else self.system.G @ z

    def loss(self, r: jax.Array, z: jax.Array | None = None, least: ArrayLike = 0) -> jax.Array:
        """The sketched loss f_S, with 2 f_S = r'Hr + d z'GHMz and H = (dG + M)^+."""
        if self.system.one_sided:
            r = jnp.where((r > 0) | (jnp.asarray(least) < 0), r, 0)
        return self.system.sketched_loss(self._problem, r, z)

    def entry(self, table: jax.Array) -> jax.Array:
        """`table[index]`, read so that the step can then overwrite it without copying the table."""
        return read_before_write(table, self.index)

    @property
    def key(self) -> jax.Array:
        """A key for the update's own randomness: new at each step, and apart from the sampler's."""
        assert self._tick is not None
        return self._tick._update_key

    @property
    def gram(self) -> jax.Array:
        """M, of shape (p, p)."""
        p, M = self.system.p, getattr(self._problem, "M", None)
        M = self.system.gram(self._selected) if M is None else jnp.reshape(M, (p, p))
        return checks.like(f"M of {type(self.system).__name__}", M, (p, p), self.system.b.dtype)

    @property
    def frequency(self) -> Number:
        """How often this sketch is drawn, beside uniform sampling: q times its probability."""
        return self._sampler.frequency(self.system, self.d, self.index)

    def with_d(self, d: ArrayLike) -> Self:
        """The same sketch at the penalty 1/d."""
        d = checks.like("d in an update's step", d, (), self.d.dtype)
        return self.replace(
            d=d, _problem=_small_problem(self.system, self.index, self._selected, d)
        )

    def _small(self, name: str, v: ArrayLike) -> jax.Array:
        return checks.like(f"{name} in an update's step", v, (self.system.p,), self.system.b.dtype)

    def _vector(self, x: ArrayLike) -> jax.Array:
        return checks.like("x in an update's step", x, self.system.A.shape[1:], self.system.b.dtype)

    def _relaxed(self, u: ArrayLike) -> jax.Array:
        return jnp.asarray(self.relaxation, self.system.b.dtype) * self._small("u", u)

    def _point(self, x: ArrayLike) -> Point:
        """What is known of x. A traced array has no value, so it is recognised by identity."""
        for point in self._trail:
            if point.x is x:
                return point
        x = self._vector(x)
        kept = self.system.kept_at(x)
        return Point(x, self._trail[0].kept if kept is None else kept, None)

    def _pair(self, point: Point) -> Pair:
        """A point as its family takes it."""
        return point.x if point.kept is None else (point.x, point.kept)

    def _step_to(self, after: jax.Array) -> Pair:
        """state.x less a later x, with the change of a kept vector that follows from them."""
        system, start = self.system, self._trail[0]
        zeros = jax.tree.map(jnp.zeros_like, self._pair(start))
        if (u := self._point(after).u) is not None:
            return system.move(self._selected, zeros, -u)
        w = start.x - after
        if not system.keeps_vector:
            return w
        change = jax.jvp(system.kept_at, (start.x,), (w,))[1]
        return w, zeros[1] if change is None else change

    def _final_pair(self, x: jax.Array) -> Pair:
        """The pair at the end of a step. The y of `extended` moves even if x did not."""
        point = self._point(x)
        if not self.system.keeps_vector or any(point is made for made in self._trail[1:]):
            return self._pair(point)
        none = jnp.zeros(self.system.p, x.dtype)
        return self.system.move(self._selected, self._pair(point), none)

    def _remember(self, pair: Pair, u: jax.Array | None) -> jax.Array:
        """Adds a point to the trail, and returns its x."""
        x, kept = pair if isinstance(pair, tuple | list) else (pair, None)
        self._trail.append(Point(x, kept, u))
        return x


def _split(u: jax.Array, along: jax.Array) -> tuple[jax.Array, jax.Array]:
    """t and w with u = t along + w. A w that is only rounding is zero, but keeps its derivative."""
    j = jnp.argmax(abs(along))
    t = lax.stop_gradient(u[j] / jnp.where(along[j] == 0, jnp.inf, along[j]))
    w = u - t * along
    rounding = (abs(w) <= 8 * float(jnp.finfo(u.dtype).eps) * abs(u[j])).all()
    return t, w - lax.stop_gradient(jnp.where(rounding, w, 0))


def sketch_at(system: System, sampler: Sampler, prepared: Prepared, state: State) -> Sketch:
    """The sketch that a step from this state receives."""
    index, d, selected, problem = prepared
    if problem is None:
        selected = system.linearised_sketch(selected, state.x)
        problem = _small_problem(system, index, selected, d)
    kept = state.memory.get("kept") if system.keeps_vector else None
    trail = [Point(state.x, kept, jnp.zeros_like(state.z))]
    tick = Tick(state.key, state.count, state.laps, d)
    return Sketch(system, sampler, index, d, selected, problem, _trail=trail, _tick=tick)
