"""Custom derivatives in which a constant argument gets no tangent.

When JAX splits a loop for reverse mode it may drop a custom rule, and a second derivative then sees
the function itself. So a rule may make a derivative quicker, but must never be what makes it right.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxals._backend.tracing import own_settings


def with_jvp(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.custom_jvp`, with None for each tangent that is zero, into the rule and out of it."""
    joined = jax.custom_jvp(lambda *arguments: function(*arguments))

    def or_none(tangent: Any) -> Any:
        fixed = isinstance(tangent, SymbolicZero) or jax.typeof(tangent).dtype == jax.dtypes.float0
        return None if fixed else tangent

    def or_zero(result: Any, tangent: Any) -> Any:
        return zero_from_primal(result, symbolic_zeros=True) if tangent is None else tangent

    @functools.partial(joined.defjvp, symbolic_zeros=True)
    def jvp(primals: Any, tangents: Any) -> Any:
        with own_settings():
            results, changes = rule(primals, jax.tree.map(or_none, tangents))
        return results, jax.tree.map(or_zero, results, changes)

    return joined


def partial_jvp(function: Callable[[Any], Any], argument: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` of a function of one pytree, with None for each tangent that is zero."""
    leaves, tree = jax.tree.flatten(argument)
    given = {place: t for place, t in enumerate(_leaves_of(tangent, argument)) if t is not None}
    has_tangent: list[bool] = []

    def observe(results: Any, tangents: Any) -> Any:
        has_tangent[:] = [t is not None for t in _leaves_of(tangents, results)]
        return results[0], tangents[0]

    def of_some(some: dict[int, Any]) -> Any:
        merged = [some.get(*pair) for pair in enumerate(leaves)]
        # `jax.jvp` fills in zeros, so only a rule can see which results have no tangent.
        return with_jvp(lambda results: results, observe)(
            function(jax.tree.unflatten(tree, merged))
        )

    results, tangents = jax.jvp(of_some, ({place: leaves[place] for place in given},), (given,))
    flags = iter(has_tangent)
    return results, jax.tree.map(lambda t: t if next(flags, False) else None, tangents)


@jax.custom_jvp
def with_tangent_of(value: jax.Array, equal: jax.Array) -> jax.Array:
    """`value`, with the tangent of `equal`, a slower way to the same numbers that XLA drops."""
    return value


with_tangent_of.defjvp(lambda primals, tangents: (with_tangent_of(*primals), tangents[1]))


def _leaves_of(tangents: Any, values: Any) -> list[Any]:
    """One tangent for each leaf of `values`, None included."""
    tree: Any = jax.tree.structure(values)
    return tree.flatten_up_to(tangents)
