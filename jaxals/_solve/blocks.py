"""The automatic iteration: rounds of block steps, with larger blocks when progress is slow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals import sampling
from jaxals._methods import Method, iteration, ps
from jaxals._methods.method import _first_iterate
from jaxals._methods.state import Iterate
from jaxals._solve import judge, pacing, pool
from jaxals._solve.goal import Goal, each, norms
from jaxals._solve.judge import Verdict
from jaxals._solve.pool import Pool, Task
from jaxals._solve.stages import Stage
from jaxals._tools import draws
from jaxals._tools.batching import largest
from jaxals._tools.pytree import PyTree, static

_FAST = 1e-2  # a round that cuts the residual by this keeps its block size
_STRIDE = 4  # the most passes over the lines between two estimates
_IDLE = 4  # estimates without a new low that end a round
_ROUNDS = 200  # in the last stage, when no max_steps is given


class Settings(PyTree):
    """What the phases of one solve share. `limit` is the most steps, if the user set one."""

    key: jax.Array
    limit: Any
    watch: Callable[[Verdict, Goal], object] = static()


class _Stride(NamedTuple):
    """A round so far: its steps, the next stride's, and the estimates of the residual."""

    its: Iterate
    taken: jax.Array
    length: jax.Array
    aim: jax.Array
    seen: jax.Array
    least: jax.Array
    idle: jax.Array


def iterate(
    task: Task, goal: Goal, X: jax.Array, first: Any, clock: Any, settings: Settings
) -> tuple[Verdict, list[tuple[str, Any]]]:
    """Iterates on the task from X until the goal is met. Also tells which stages took steps.

    `first` is `goal.measure(X)`, and `clock` the steps taken so far. A task with more
    unknowns than the goal ties them to x, so it starts from zero, and X is only the x to beat.
    """
    stages, used = task.stages(), []
    limit = settings.limit
    if limit is None:
        last = stages[-1]
        limit = clock + min(2**30, _ROUNDS * last.passes * max(16, last.blocks * last.layers))
    verdict = judge.opening(goal, X, first, clock, limit)
    if task.family == "rows" and task.lines.shape[1] > X.shape[1]:
        X = jnp.zeros((len(X), task.lines.shape[1]), X.dtype)
    for stage in stages:
        before = verdict.clock
        verdict, it = judge.rounds(
            functools.partial(_round, task, goal, settings.key, limit, stage=stage),
            verdict,
            functools.partial(_start, task, X, stage=stage),
            lambda verdict: settings.watch(verdict, goal),
        )
        X = X if it is None else it.x
        used.append((stage.describe(), (before, verdict.clock)))
    return verdict, used


def _method(stage: Stage) -> Method:
    # Going through the pool in order halves the steps, but momentum is proved only for independent
    # draws. So the last resort makes those.
    sampler = sampling.uniform() if stage.final and stage.momentum else sampling.cyclic()
    return ps(sampler=sampler, momentum="adaptive" if stage.momentum else None)


@functools.partial(jax.jit, static_argnames="stage")
def _start(task: Task, X: jax.Array, stage: Stage) -> Iterate:
    def start(b: jax.Array, x: jax.Array) -> Iterate:
        system = task.system(b, stage.size)
        it = _first_iterate(_method(stage), system, x, jnp.zeros(stage.size, x.dtype))
        return pacing.start(it) if stage.momentum else it

    return each(start, task.B, X)


@functools.partial(jax.jit, static_argnames="stage")
def _round(
    task: Task, goal: Goal, key: jax.Array, limit: Any, verdict: Verdict, its: Iterate, stage: Stage
) -> tuple[Verdict, Iterate, jax.Array]:
    """Draws a pool, steps until its estimate says to look or to draw again, and checks."""
    words = draws.block(draws.words_of(key), 0, verdict.clock.astype(jnp.uint32))
    table = pool.draw_table(words, stage, task.lines.shape[0], task.lines.sparse)
    if stage.sampled:
        table = lax.cond(
            largest(verdict.rounds > 0),
            lambda: pool.with_worst(table, _worst(task, its, verdict, stage)),
            lambda: table,
        )
    if stage.family == "coordinates":
        table = jnp.sort(table)  # A_CC is gathered four times faster in order
    if stage.copied:
        task = task.restricted(table.ravel())
        table = jnp.arange(table.size, dtype=table.dtype).reshape(table.shape)
    common = task.system(task.B[0], stage.size)
    factors = lax.map(
        lambda lines: pool.factor(common.gram(common.select(lines)), stage.penalty), table
    )

    def system(b: jax.Array) -> Pool:
        subsets = task.system(b, stage.size)
        return Pool(subsets.A, b, subsets, table, factors)

    its, steps = _steps(
        system,
        task.B,
        its,
        jax.random.wrap_key_data(words, impl="threefry2x32"),
        stage,
        goal.target / verdict.last,
        verdict.running,
        limit - verdict.clock,
    )
    after = judge.judged(verdict, goal, its.x[:, : goal.A.shape[1]], steps, limit, stage.final)
    if stage.momentum:
        own = (v._replace(rounds=None, clock=None) for v in (verdict, after))  # type: ignore[arg-type]
        its = each(functools.partial(pacing.paced, common), its, *own)
    slow = largest(after.running & ~(after.last <= _FAST * verdict.value))
    return after, its, ~slow | stage.final


def _worst(task: Task, its: Iterate, verdict: Verdict, stage: Stage) -> jax.Array:
    R = each(lambda b, it: task.system(b, stage.size)._line_residuals(it.point), task.B, its)
    return jnp.where(verdict.running[:, None], abs(R), 0).max(axis=0)


def _steps(
    system: Callable[[jax.Array], Pool],
    B: jax.Array,
    its: Iterate,
    key: jax.Array,
    stage: Stage,
    fall: jax.Array,
    running: jax.Array,
    allowed: jax.Array,
) -> tuple[Iterate, jax.Array]:
    """Steps until the pool's residual has fallen by the factor `fall`, or no longer falls."""
    method, zero = _method(stage), jnp.zeros((), B.real.dtype)
    longest = _STRIDE * stage.blocks if stage.blocks > 1 else 1
    most = largest(jnp.minimum(allowed, stage.passes * stage.blocks * stage.layers))

    patience = _IDLE * (3 if stage.final and stage.momentum else 1)

    def estimate(b: jax.Array, it: Iterate) -> jax.Array:
        pool = system(b)
        if stage.sampled and not stage.copied:
            r = lax.map(lambda i: pool.residual(pool.select(i), it.point), jnp.arange(pool.q))
            return norms(r.ravel())
        return norms(pool.subsets._line_residuals(it.point))

    def step(count: jax.Array, its: Iterate) -> Iterate:
        tick = sampling.Tick(key, count.astype(jnp.uint32), jnp.uint32(0), zero)
        index = method.sampler.draw(system(B[0]), tick)

        def one(b: jax.Array, it: Iterate) -> Iterate:
            pool = system(b)
            return iteration.update(method, pool, it, iteration.prepare(pool, index, zero))[0]

        return each(one, B, its)

    def go_on(now: _Stride) -> jax.Array:
        unmet = largest(running & (now.least > now.aim) & (now.idle < patience))
        return (now.taken < most) & ((now.taken == 0) | unmet)

    def stride(now: _Stride) -> _Stride:
        # The first stride has length 0. It sets the aim, and saves compiling `estimate` twice.
        opening, end = now.length == 0, jnp.minimum(now.taken + now.length, most)
        its = each(lambda b, it: iteration.refreshed(system(b), it, longest), B, now.its)
        its = lax.fori_loop(now.taken, end, step, its)
        seen = each(estimate, B, its)
        aim = jnp.where(opening, seen * fall * margin, now.aim)
        least = jnp.where(now.taken == 0, seen, jnp.minimum(seen, now.least))
        # The next stride is as long as the last one's rate needs.
        needed = jnp.log(seen / aim) / jnp.log(now.seen / seen) * now.length.astype(seen.dtype)
        needed = jnp.where((seen < now.seen) & (needed < longest), jnp.ceil(1.1 * needed), longest)
        length = largest(jnp.where(running & (seen > aim), needed, 0).astype(end.dtype))
        length = jnp.where(opening, stage.blocks, jnp.maximum(length, -(-stage.blocks // 2)))
        idle = jnp.where((now.taken == 0) | (seen < now.least), 0, now.idle + 1)
        return _Stride(its, end, length, aim, seen, least, idle)

    # The rows of a sample are fitted better than the rest, so its residual has to fall further.
    margin, none = 0.3 if stage.sampled else 0.9, jnp.zeros_like(most)
    first = _Stride(its, none, none, fall, fall, fall, jnp.zeros(len(B), int))
    last = lax.while_loop(go_on, stride, first)
    return last.its, last.taken
