"""Which tasks solve a problem, when the user names no method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._matrices import Dense, Operator
from jaxals._matrices.views import Regularised
from jaxals._solve import blocks
from jaxals._solve.blocks import Settings
from jaxals._solve.goal import Goal, each, set_goal
from jaxals._solve.judge import Verdict
from jaxals._solve.pool import Task
from jaxals._solve.result import Status

_NORMAL_LIMIT = 4096  # the most columns for which A'A is kept


class Outcome(NamedTuple):
    """A verdict, whether each x is known to be nearest x0, and the stages with their clocks."""

    verdict: Verdict
    nearest: Any
    stages: list[tuple[str, Any]]


def consistent(
    A: Operator, B: jax.Array, X0: Any, tolerances: Any, positive: bool, settings: Settings
) -> Outcome:
    """Ax = b, by block Kaczmarz, or by coordinate Newton if A is positive definite."""
    goal, first = set_goal(Goal(A, B, None, B), X0, *tolerances)
    task = Task("coordinates" if positive else "rows", A, B)
    verdict, stages = blocks.iterate(task, goal, _or_zeros(X0, goal), first, 0, settings)
    return Outcome(verdict, True, stages)


def least_squares(
    A: Operator, B: jax.Array, ridge: Any, X0: Any, tolerances: Any, settings: Settings
) -> Outcome:
    """min |Ax - b|^2 + ridge |x|^2, where None is no ridge.

    Column steps find a minimiser, but wander in the null space of A. Row steps on the consistent
    system Ax = A x1 then find the one nearest x0. A ridge leaves only one minimiser.
    """
    (m, n), weight = A.shape, jnp.asarray(0 if ridge is None else ridge, A.dtype)
    goal, first = set_goal(Goal(A, B, weight, B), X0, *tolerances)
    X0 = _or_zeros(X0, goal)
    if ridge is not None and m < n:
        # The ridge form, with a multiplier for each row.
        task = Task("rows", Regularised(A, jnp.sqrt(weight)), B)
        verdict, stages = blocks.iterate(task, goal, X0, first, 0, settings)
        return Outcome(verdict, ridge > 0, stages)

    tight = goal if ridge is not None else goal.replace(target=goal.target / 2)
    by_normal = not A.sparse and n <= min(m // 2, _NORMAL_LIMIT)
    task = _normal_task(goal) if by_normal else _column_task(goal, A.adjoint(), ridge is not None)
    found, stages = blocks.iterate(task, tight, X0, first, 0, settings)
    if by_normal:
        stages = [(f"{text}, on A'A", clocks) for text, clocks in stages]
    if ridge is not None:
        return Outcome(found, ridge > 0, stages)
    task, goal_again, limit = _second_phase(goal, found, settings.limit)
    settings = settings.replace(limit=limit)
    nearest, more = blocks.iterate(task, goal_again, X0, first, found.clock, settings)
    verdict, good = _combined(goal, found, nearest)
    return Outcome(verdict, good, stages + more)


def _or_zeros(X: jax.Array | None, goal: Goal) -> jax.Array:
    return jnp.zeros((len(goal.B), goal.A.shape[1]), goal.B.dtype) if X is None else X


@jax.jit
def _normal_task(goal: Goal) -> Task:
    """Column steps on a tall dense A, taken on A'A: a pool of blocks costs as much to form."""
    A = goal.A
    assert goal.ridge is not None
    N = A.normal_matrix() + goal.ridge * jnp.eye(A.shape[1], dtype=A.dtype)
    return Task("coordinates", Dense(N), each(A.adjoint_times, goal.B))


def _column_task(goal: Goal, adjoint: Operator, ridged: bool) -> Task:
    if not ridged:
        return Task("columns", adjoint, goal.B)
    assert goal.ridge is not None
    B = jnp.pad(goal.B, ((0, 0), (0, adjoint.shape[0])))
    return Task("columns", Regularised(adjoint, jnp.sqrt(goal.ridge)), B)


@jax.jit
def _second_phase(goal: Goal, found: Verdict, limit: Any) -> tuple[Task, Goal, Any]:
    # Where the first phase fell short, the second has only to do as well. A right-hand side that
    # has spent its steps sits out, and takes none from the others.
    target = jnp.where(found.value <= goal.target, goal.target, 2 * found.value)
    spent = found.code == Status.OUT_OF_STEPS.value
    if limit is not None:
        limit = found.clock + limit - jnp.where(spent, 0, found.steps).max()
    task = Task("rows", goal.A, each(goal.A.__matmul__, found.x))
    return task, goal.replace(target=jnp.where(spent, jnp.inf, target)), limit


@jax.jit
def _combined(goal: Goal, found: Verdict, nearest: Verdict) -> tuple[Verdict, jax.Array]:
    good = (nearest.code == Status.CONVERGED.value) & (found.code != Status.OUT_OF_STEPS.value)
    value = jnp.where(good, nearest.value, found.value)
    met = (value <= goal.target) & jnp.isfinite(value)
    verdict = nearest._replace(
        x=jnp.where(good[:, None], nearest.x, found.x),
        value=value,
        residual=jnp.where(good, nearest.residual, found.residual),
        code=jnp.where(met, Status.CONVERGED.value, found.code),
        steps=found.steps + nearest.steps - found.clock,
    )
    return verdict, good
