"""The innermost loop: a stretch of steps whose draws and penalties are known."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxals._matrices import Matrix
from jaxals._methods import Method, iteration
from jaxals._methods.state import Iterate
from jaxals._run import adjoint, lookahead
from jaxals._tools.derivatives import differentiated_as
from jaxals._tools.pytree import at
from jaxals.sketches import System


class Plan(NamedTuple):
    """For each step: the sampler's draw, 1/rho, and the number of iterates in the means."""

    drawn: Any
    d: jax.Array
    terms: jax.Array | None


def eager(system: System) -> System:
    """The system with matrices that read their rows when a sketch is selected."""

    def is_matrix(node: Any) -> bool:
        return isinstance(node, Matrix)

    return jax.tree.map(lambda a: a.eager() if is_matrix(a) else a, system, is_leaf=is_matrix)


class Carry(NamedTuple):
    """What passes from one stretch to the next.

    Attributes:
        it: The iterate.
        tracked: Every residual, for rules that look at all q.
        sink: For grouped steps, an equal of A. Nothing reads its value, but reverse mode carries
            its cotangent, and so can sum the gradient for A in place.
    """

    it: Iterate
    tracked: jax.Array | None
    sink: jax.Array | None


@functools.cache
def walk(lanes: int) -> Callable[..., Carry]:
    """The function (method, system, coupling, carry, plan) -> carry."""

    def fast(method: Method, system: System, coupling: Any, carry: Carry, plan: Plan) -> Carry:
        if method.sampler._adaptive:
            return _choosing(method, system, coupling, carry, plan)[0]
        if lookahead.applies(method, system, lanes, len(plan.d)):
            return _in_groups(method, system, carry, plan, lanes)
        # A stored block is read when its turn comes; copying it ahead would only cost time.
        ahead = system.p == 1 or system.q is None
        return carry._replace(it=_following(method, system, carry.it, plan, ahead))

    def plain(method: Method, system: System, coupling: Any, carry: Carry, plan: Plan) -> Carry:
        if method.sampler._adaptive:
            chosen, indices = _choosing(*lax.stop_gradient((method, system, coupling, carry, plan)))
            carry, plan = carry._replace(tracked=chosen.tracked), plan._replace(drawn=indices)
        if lookahead.applies(method, system, 1, len(plan.d)):
            return _in_groups(method, system, carry, plan, 1)
        return carry._replace(it=_following(method, eager(system), carry.it, plan, ahead=True))

    return differentiated_as(plain, fast)


def _in_groups(method: Method, system: System, carry: Carry, plan: Plan, lanes: int) -> Carry:
    (it, tracked, sink), is_als, A = carry, method.name == "als", system.A.to_dense()
    groups = lookahead.grouped(method, system, plan.drawn, plan.d, lanes)
    if lanes > 1:
        x, z = lookahead.side_by_side(is_als, A, it.x, it.z[0], groups)
    else:
        x, z, sink = adjoint.take(is_als, A, sink, it.x, it.z[0], groups)
    return Carry(it._replace(x=x, z=z[None] if is_als else jnp.zeros_like(it.z)), tracked, sink)


def _take(method: Method, system: System, it: Iterate, move: iteration.Move, terms: Any) -> Any:
    after, u = iteration.update(method, system, it, move)
    return after if terms is None else iteration.averaged(it, after, terms), u


def _following(method: Method, system: System, it: Iterate, plan: Plan, ahead: bool) -> Iterate:
    """Steps along given indices."""
    prepare = functools.partial(iteration.prepare, system)

    def step(it: Iterate, given: Any) -> tuple[Iterate, None]:
        move = given[0] if ahead else prepare(*given[0])
        return _take(method, system, it, move, given[1])[0], None

    moves = jax.vmap(prepare)(plan.drawn, plan.d) if ahead else (plan.drawn, plan.d)
    return lax.scan(step, it, (moves, plan.terms))[0]


def _choosing(method: Method, system: System, coupling: Any, carry: Carry, plan: Plan) -> Any:
    """Steps under an adaptive rule. Also returns the indices that it chose."""

    def step(carry: tuple[Iterate, Any], now: Plan) -> Any:
        it, tracked = carry
        index = iteration.choose(method, system, it, now.drawn, now.d, tracked)
        it, u = _take(method, system, it, iteration.prepare(system, index, now.d), now.terms)
        if tracked is not None:
            effects = at(coupling, index)
            tracked += u[0] * effects[0] if system.p == 1 else jnp.tensordot(u, effects, 1)
        return (it, tracked), index

    (it, tracked), indices = lax.scan(step, (carry.it, carry.tracked), plan)
    return Carry(it, tracked, carry.sink), indices
