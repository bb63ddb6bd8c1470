"""Steps that cost their sketch's entries, though they add a whole vector g to x, or average x.

Momentum, Nesterov's method and Point-SAGA all have the form

    x+ = x + alpha g - B^-1 A'S u,    g+ = decay g - B^-1 A'S v.

Stored as x = X + t g and g = s G, they change X and G only along the sketch:

    s+ = decay s,    t+ = (t + alpha) / decay,    X+ = X - B^-1 A'S (u - t+ v),
    G+ = G - B^-1 A'S v / s+.

x and g are formed again for each record, and G is scaled afresh whenever s leaves its range.

Its condition is that the step is `reduced` to this form, on built-in lines where that saves a pass
over x or a product with A.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._backend.batching import largest
from jaxals._backend.in_place import at, overwrite_if
from jaxals._backend.residuals import saved
from jaxals._run.planned import Planned, first_step, scan_steps
from jaxals._run.reduced import Irreducible, Move, Small, reduced_step
from jaxals._tools.loops import Count
from jaxals._tools.pytree import is_built_in, nbytes
from jaxals.methods._averages import Averages, merged, terms_after
from jaxals.methods._kept import KeptVector, paired, unpaired
from jaxals.methods._method import Method, moving_parts
from jaxals.methods._sketch import Pair
from jaxals.methods._state import Iterate, Memory
from jaxals.methods._step import Plan, Stepper
from jaxals.sketches import System
from jaxals.sketches._lines import Lines

Slopes = tuple[jax.Array, jax.Array]
Reduced = Callable[[Small, Plan, jax.Array, jax.Array], tuple[Small, Move]]

_SLOW = 1 / 256  # a decay this near 1 leaves s above 1/60 for a whole chunk


class Stored(NamedTuple):
    """An iterate in that form. G is None if the step has no g, and only averages."""

    X: Pair
    G: Pair | None
    t: jax.Array
    s: jax.Array
    small: Small


class Lazy(Planned):
    """One run in that form."""

    name: ClassVar[str] = "lazy"
    shortest_interval: ClassVar[int] = 8

    @classmethod
    def why_not(cls, method: Method, system: System) -> str | None:
        if not (isinstance(system, Lines) and is_built_in(type(system))):
            return "the family is not built-in rows, coordinates or columns"
        if not (system.A.sparse or system.keeps_vector):
            return "a dense line is as long as x"
        if method.sampler.is_adaptive:
            return "the sampler looks at x"
        stepper, iterate, plan = first_step(method, system)
        name, small = _apart(method, system, iterate)
        if name is None and method.average is None:
            return "the step neither averages x nor keeps a second vector"
        saves_a_pass = system.A.sparse and nbytes(iterate.x) >= 8 * nbytes(plan)
        saves_a_product = system.keeps_vector and name and f"kept_{name}" not in iterate.memory
        if not (saves_a_pass or saves_a_product):
            return "x is not much longer than a sketch"
        try:
            stepper = stepper._replace(update=moving_parts(method, system))
            reduced_step(stepper, name, small, plan, iterate.z, iterate.z)
        except Irreducible as reason:
            return str(reason)
        return None

    def steps(self, stepper: Stepper, iterate: Iterate, plans: Plan, count: Count) -> Iterate:
        method, system = self.method, self.system
        name, small = _apart(method, system, iterate)
        stepper = stepper._replace(update=moving_parts(method, system))
        reduced = jax.jit(partial(reduced_step, stepper, name))
        x, g = paired(system, iterate), _paired_g(system, iterate, name)
        steady = _steady_move(reduced, small, at(plans, 0))
        t = jnp.zeros((), iterate.x.dtype) if steady is None else _resting(steady)[1]

        def step(stored: Stored, plan: Plan) -> tuple[Stored, tuple[Move, jax.Array] | None]:
            after, move = _step(system, reduced, steady is not None, stored, plan)
            return after, None if method.average is None else (move, stored.small.z)

        first = Stored(_plus(x, -t, g), g, t, jnp.ones_like(t), small)
        last, history = scan_steps(step, first, plans, count)
        g_after = jax.tree.map(lambda G: last.s * G, last.G)
        names = zip((name, f"kept_{name}"), jax.tree.leaves(g_after), strict=False)
        memory = (
            iterate.memory | last.small.memory | {k: v for k, v in names if k in iterate.memory}
        )
        after = unpaired(_plus(last.X, last.t, g_after), Iterate(iterate.x, last.small.z, memory))
        if history is None:
            return after
        means = _means(self, iterate, g, after, plans, count, *history)
        return after._replace(memory=after.memory | means)


def _apart(method: Method, system: System, iterate: Iterate) -> tuple[str | None, Small]:
    """The name of g in the memory, and what else the reduced step is given."""
    outer: tuple[str, ...] = (*KeptVector.owns, "kept_velocity") if system.keeps_vector else ()
    outer += Averages.owns if method.average is not None else ()
    memory = {name: value for name, value in iterate.memory.items() if name not in outer}
    like_x = (name for name, value in memory.items() if _is_like(iterate.x, value))
    name = next(like_x, None)
    return name, Small(iterate.z, {k: value for k, value in memory.items() if k != name})


def _is_like(x: jax.Array, value: object) -> bool:
    return isinstance(value, jax.Array) and (value.shape, value.dtype) == (x.shape, x.dtype)


def _paired_g(system: System, iterate: Iterate, name: str | None) -> Pair | None:
    """g, with the change that it makes to a vector that the family keeps."""
    if name is None or not system.keeps_vector:
        return None if name is None else iterate.memory[name]
    g, kept = iterate.memory[name], iterate.memory.get(f"kept_{name}")
    return g, jax.jvp(system.kept_at, (iterate.x,), (g,))[1] if kept is None else kept


def _steady_move(reduced: Reduced, small: Small, plan: Plan) -> Move | None:
    """A move with the alpha and decay of every step, if they depend on nothing that varies."""
    given = jax.tree.map(lambda leaf: leaf[None], (small, plan, small.z, small.z))
    try:
        return jax.vmap(lambda *given: reduced(*given)[1], out_axes=Move._make([None, None, 0, 0]))(
            *given
        )
    except ValueError:  # `vmap` found that they do
        return None


def _resting(move: Move) -> tuple[jax.Array, jax.Array]:
    """Whether the decay is quick, and then the t that it leaves unchanged.

    X is then where x would come to rest. Any other t would grow like 1/s, and cancel with X.
    """
    gap = jnp.zeros_like(move.alpha) if move.decay is None else 1 - move.decay
    quick = abs(gap) > _SLOW
    return quick, jnp.where(quick, -move.alpha / jnp.where(quick, gap, 1), 0)


def _step(
    system: System, reduced: Reduced, steady: bool, stored: Stored, plan: Plan
) -> tuple[Stored, Move]:
    """One step by the formulas above, and the move that it made.

    t grows like 1/s, and X + t g would then cancel. A `steady` step has the same alpha and decay
    each time, so t can be held at `_resting`, and s may range widely. Otherwise g is added into X,
    at the cost of a pass, whenever s has changed by a factor of 16.
    """
    (X, G, t, s, small), sketch = stored, plan.selected
    r = saved(system.residual(sketch, X), system.A)
    by_g = (
        jnp.zeros_like(r) if G is None else s * saved(system.sketched_product(sketch, G), system.A)
    )
    small, move = reduced(small, plan, r + t * by_g, by_g)
    (_, decay, u, v), ahead = move, t + move.alpha
    if decay is None:
        t, u = ahead, u - ahead * v
    else:
        least = float(jnp.finfo(s.dtype).tiny) ** 0.25 if steady else 1 / 16
        scale = s * decay
        sound = (abs(scale) > least) & (abs(scale) < 1 / least) & (abs(decay) > _SLOW)
        afresh = largest(~sound)
        if steady:
            quick = _resting(move)[0]
            t = jnp.where(quick, t, ahead / jnp.where(quick, 1, decay))
            u -= t * v
        else:  # t has no value to rest at, so it starts again from zero when s does
            t = jnp.where(afresh, 0, ahead / jnp.where(afresh, 1, decay))
            # u - u is zero, but makes v wait for the read of X, as `overwrite_if` needs.
            X, (u, v) = overwrite_if(
                afresh,
                lambda X: _plus(X, ahead * s, G),
                X,
                lambda taken: (u, v + (u - u)) if taken else (u - t * v, v),
            )
        G, v = overwrite_if(
            afresh,
            lambda G: jax.tree.map(lambda a: scale * a, G),
            G,
            lambda taken: v if taken else v / scale,
        )
        s = jnp.where(afresh, 1, scale)
    G = None if G is None else system.move(sketch, G, v)
    return Stored(system.move(sketch, X, u), G, t, s, small), move


def _means(
    loop: Lazy,
    before: Iterate,
    g: Pair | None,
    after: Iterate,
    plans: Plan,
    count: Count,
    moves: Move,
    zs: jax.Array,
) -> Memory:
    """The means of x and z after these steps, which started from `before` and g.

    The sum of x_k - x_0 is linear in g and in each move. Going backwards, by_x and by_g are its
    slopes in x_k and g_k, and give each sketch one multiplier.
    """
    assert loop.method.average is not None
    system, own, taken = loop.system, before.memory, len(zs) if count is None else count
    terms = jax.vmap(partial(terms_after, loop.method.average))(plans.clock)
    weights = ((terms > 0) & (jnp.arange(len(terms)) < taken)).astype(before.x.dtype)

    def back(slopes: Slopes, given: tuple[Move, jax.Array]) -> tuple[Slopes, jax.Array]:
        (by_x, by_g), ((alpha, decay, u, v), weight) = slopes, given
        carried = by_g if decay is None else decay * by_g
        return (by_x + weight, alpha * by_x + carried), by_x * u + by_g * v

    def add(total: Pair, given: tuple[Plan, jax.Array]) -> tuple[Pair, None]:
        return system.move(given[0].selected, total, given[1]), None

    zero = jnp.zeros_like(weights[0])
    (_, by_g), U = lax.scan(back, (zero, zero), (moves, weights), reverse=True)
    zeros = jax.tree.map(jnp.zeros_like, paired(system, before))
    moved = jax.tree.leaves(_plus(scan_steps(add, zeros, (plans, U), count)[0], by_g, g))[0]
    of_x = weights.sum() * (before.x - own["x_mean"]) + moved
    of_z, last = weights @ (zs - own["z_mean"][None]), at(terms, taken - 1)
    return merged(own, "x_mean", of_x, last, after.x) | merged(own, "z_mean", of_z, last, after.z)


def _plus(x: Pair, t: jax.Array, g: Pair | None) -> Pair:
    """x + t g, where None is zero."""
    return x if g is None else jax.tree.map(lambda x, g: x + t * g, x, g)
