"""The points of a sweep's grid as one loop, which reads each line of A once for all of them.

The steps go in groups. With K the Gram matrix of a group's lines, step j has the residual
r_j - sum_{l<j} K_jl u_l, where r is taken at the group's first iterate. So one product of matrices
gives r at every point, a short recurrence gives every u, and a second product moves every x.

Its condition is that each sketch is one dense line, that the step is `reduced` with no memory, and
that the draws are the same at every point.

`vmap` of a whole loop would put the points first in memory. Here `vmap` is inside the loop and they
go last, where one instruction serves several.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.in_place import add_at, at, put
from jaxals._backend.residuals import saved
from jaxals._run.loop import Chunk
from jaxals._run.planned import Planned, first_step, scan_steps
from jaxals._run.reduced import Irreducible, Small, reduced_step
from jaxals._tools import loops
from jaxals._tools.loops import Count
from jaxals._tools.pytree import Tree
from jaxals.methods._kept import KeptVector
from jaxals.methods._method import Method, stepper_of
from jaxals.methods._parameters import find, with_parameters
from jaxals.methods._sketch import Prepared
from jaxals.methods._state import Clock, Iterate, State
from jaxals.methods._step import Plan, Stepper
from jaxals.sketches import System
from jaxals.sketches._columns import Columns
from jaxals.sketches._coordinates import Coordinates
from jaxals.sketches._lines import Lines, Pick
from jaxals.sketches._rows import Inequalities, Rows

Arrays = tuple[jax.Array, jax.Array]
Points = dict[str, jax.Array]  # for each parameter that varies, its value at every point

_FEW, _MANY = 4, 8  # the steps of a group, on short lines and on long ones
_LONG = 256  # the entries from which a line counts as long
_CHUNK_STEPS = 256  # so that the plans of all the points stay in cache

# The axis of the points in each field, as `vmap` takes it. They share what has None.
STATE_AXES: Tree = State(x=0, z=0, rho=0, key=None, count=None, laps=None, memory=0)  # type: ignore[arg-type]
_CLOCK_AXES: Tree = Clock(rho=-1, count=None, laps=None)  # type: ignore[arg-type]
_PLAN_AXES: Tree = Plan(_CLOCK_AXES, -1, None, Prepared(None, -1, None, -1))  # type: ignore[arg-type]


class SideBySide(Planned):
    """Its states have the axes `STATE_AXES`."""

    name: ClassVar[str] = "side_by_side"

    points: Points

    @classmethod
    def why_not_for(cls, method: Method, system: System, names: tuple[str, ...]) -> str | None:
        """Why a grid over these parameters cannot go side by side, if it cannot."""
        if type(system) not in (Rows, Inequalities, Coordinates, Columns):
            return "the family is not the built-in rows, inequalities, coordinates or columns"
        if system.p > 1 or system.q is None or not system.A.dense:
            return "a sketch is not one line of a dense A"
        if method.sampler.is_adaptive:
            return "the sampler looks at x"
        stepper, iterate, plan = first_step(method, system)
        if iterate.memory.keys() - set(KeptVector.owns if system.keeps_vector else ()):
            return "the state has a memory"
        try:
            _small_step(stepper, iterate.z, plan, iterate.z)
        except Irreducible as reason:
            return str(reason)
        values = (find(method, name, "grid").value for name in names)
        points = {
            name: jnp.asarray(1.0 if callable(v) else v)[None]
            for name, v in zip(names, values, strict=True)
        }
        state = method.init(system, jax.random.key(0))
        states = jax.vmap(lambda: state, out_axes=STATE_AXES, axis_size=1)()
        try:
            cls(method, system, points).planned(states, Chunk(1, 1, None))
        except ValueError:  # `vmap` found that the draws are not the same
            return "the draws depend on rho, or on a parameter of the grid"
        return None

    def begun(self, state: State) -> State:
        return self._at_each_point(Planned.begun, STATE_AXES, state)

    def chunk_length(self, state: State, differentiable: bool = False) -> int:
        return min(super().chunk_length(state, differentiable), _CHUNK_STEPS)

    def planned(self, state: State, chunk: Chunk) -> tuple[Iterate, Clock, Plan]:
        axes = 0, _CLOCK_AXES, _PLAN_AXES
        return self._at_each_point(lambda loop, state: loop.planned(state, chunk), axes, state)

    def steps(self, stepper: Stepper, iterate: Iterate, plans: Plan, count: Count) -> Iterate:
        def step(point: Points, z: jax.Array, plan: Plan, r: jax.Array) -> Arrays:
            own = stepper_of(with_parameters(self.method, point), self.system, stepper.key)
            return _small_step(own, z, plan, r)

        together = partial(jax.vmap(step, (0, -1, _PLAN_AXES, -1), -1), self.points)
        iterate = jax.tree.map(jnp.transpose, iterate)
        iterate = _in_groups(self.system, together, iterate, plans, count)
        return jax.tree.map(jnp.transpose, iterate)

    def _at_each_point(
        self, function: Callable[[Planned, State], Tree], out_axes: Tree, state: State
    ) -> Tree:
        def one(point: Points, state: State) -> Tree:
            return function(Planned(with_parameters(self.method, point), self.system), state)

        return jax.vmap(one, (0, STATE_AXES), out_axes)(self.points, state)


def _small_step(stepper: Stepper, z: jax.Array, plan: Plan, r: jax.Array) -> Arrays:
    """From the z and r of one step, z+ and u."""
    update = stepper.update.inner if isinstance(stepper.update, KeptVector) else stepper.update
    r = plan.selected.masked(r)
    small, move = reduced_step(stepper._replace(update=update), None, Small(z, {}), plan, r, r)
    return small.z, plan.selected.masked(move.u)


def _in_groups(
    system: System, step: Callable[..., Arrays], iterate: Iterate, plans: Plan, count: Count
) -> Iterate:
    """Takes the steps a group at a time. The iterate has a last axis over the points."""
    assert isinstance(system, Lines)
    length, size = len(plans.d), _MANY if system._lines.shape[1] >= _LONG else _FEW
    if padding := -length % size:
        plans = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * padding]), plans)
    wanted = jnp.arange(length + padding, dtype=jnp.int32) < (length if count is None else count)
    groups = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), (plans, wanted))

    def recurrence(
        carry: Arrays, given: tuple[jax.Array, jax.Array, Plan, jax.Array]
    ) -> tuple[Arrays, None]:
        # Entry j of U holds the r of step j until that is taken, and then its u.
        (U, z), (j, column_of_K, plan, is_wanted) = carry, given
        z_after, u = step(z, plan, at(U, j)[None])
        u = jnp.where(is_wanted, u[0], 0)
        return (put(U - jnp.outer(column_of_K, u), j, u), jnp.where(is_wanted, z_after, z)), None

    def group(iterate: Iterate, given: tuple[Plan, jax.Array]) -> tuple[Iterate, None]:
        picks, places = given[0].selected, jnp.arange(size, dtype=jnp.int32)
        r, K = _products(system, picks, iterate)
        r = saved(r, system.A)
        each = places, jnp.tril(K, -1).T, *given
        (U, z), _ = lax.scan(recurrence, (r, iterate.z), each)
        return _moved(system, picks, U, iterate._replace(z=z)), None

    return scan_steps(group, iterate, groups, loops.parts(count, size))[0]


def _products(system: Lines, picks: Pick, iterate: Iterate) -> Arrays:
    """r for each line at this iterate, and K at least below its diagonal."""
    V = iterate.memory["kept"] if isinstance(system, Columns) else iterate.x
    A, size = system._lines, len(picks.indices)
    block = jax.tree.map(lambda leaf: leaf[:, 0], picks.rows)  # the lines as one sketch
    if size == _FEW:  # a call of a matrix product would take longer than these small products
        R = [A.array_of(at(picks.rows, j))[0] for j in range(size)]
        RV = lax.map(lambda rows: A.array_of(rows)[0] @ V, picks.rows)
        K = jnp.array(
            [[jnp.vdot(R[l], a) if l < j else 0 for l in range(size)] for j, a in enumerate(R)],
            V.dtype,
        )
    else:
        RV, K = A.dot(block, V), A.gram(block)
    if isinstance(system, Coordinates):  # a move along coordinate l changes r_j by A_jl
        K = A.entries(block, picks.indices[:, 0])
    return RV - picks.b.reshape(-1, 1), K


def _moved(system: Lines, picks: Pick, U: jax.Array, iterate: Iterate) -> Iterate:
    """The iterate after every move. XLA makes one pass of those along the lines."""
    R = [system._lines.array_of(at(picks.rows, j))[0] for j in range(len(U))]
    along = sum(jnp.outer(a.conj(), u) for a, u in zip(R, U, strict=True))
    if isinstance(system, Rows):
        return iterate._replace(x=iterate.x - along)
    x, _ = lax.scan(lambda x, one: (add_at(x, *one), None), iterate.x, (picks.indices, -U[:, None]))
    kept = {"kept": iterate.memory["kept"] - along} if isinstance(system, Columns) else {}
    return iterate._replace(x=x, memory=iterate.memory | kept)
