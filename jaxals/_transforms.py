"""Tools that keep loops and branches cheap under `grad` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal


def differentiated_as(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """Joins two ways to compute one function: `fast` for values and `plain` for derivatives.

    Both take the same pytrees, and neither may close over a traced value. Arguments that are not
    being differentiated stay constants, so a large matrix never gets a tangent of zeros.
    """
    return with_jvp(fast, functools.partial(partial_jvp, lambda arguments: plain(*arguments)))


def with_jvp(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.custom_jvp`, with None for each tangent that is zero, into the rule and out of it."""
    joined = jax.custom_jvp(lambda *arguments: function(*arguments))

    def or_none(tangent: Any) -> Any:
        fixed = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
        return None if fixed else tangent

    def or_zero(result: Any, tangent: Any) -> Any:
        return zero_from_primal(result, symbolic_zeros=True) if tangent is None else tangent

    @functools.partial(joined.defjvp, symbolic_zeros=True)
    def jvp(primals: Any, tangents: Any) -> Any:
        results, changes = rule(primals, jax.tree.map(or_none, tangents))
        return results, jax.tree.map(or_zero, results, changes)

    return joined


def partial_jvp(function: Callable[[Any], Any], argument: Any, tangent: Any) -> tuple[Any, Any]:
    """`jax.jvp` of a function of one pytree, with None for each tangent that is zero."""
    leaves, tree = jax.tree.flatten(argument)
    moving = {place: t for place, t in enumerate(_beside(argument, tangent)) if t is not None}
    reached: list[bool] = []

    def note(results: Any, tangents: Any) -> Any:
        reached[:] = [t is not None for t in _beside(results, tangents)]
        return results[0], tangents[0]

    def of_moving(moved: dict[int, Any]) -> Any:
        merged = [moved.get(*pair) for pair in enumerate(leaves)]
        # `jax.jvp` fills in zeros, so only a rule can see which results do not move.
        return with_jvp(lambda results: results, note)(function(jax.tree.unflatten(tree, merged)))

    results, changes = jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))
    moves = iter(reached)
    return results, jax.tree.map(lambda change: change if next(moves, False) else None, changes)


def _beside(values: Any, tangents: Any) -> list[Any]:
    """One tangent for each leaf of `values`, None included."""
    tree: Any = jax.tree.structure(values)
    return tree.flatten_up_to(tangents)


@jax.custom_batching.custom_vmap
def largest(counts: jax.Array) -> jax.Array:
    """The maximum of integers or flags, taken over every enclosing `vmap` too.

    A batched trip count or predicate makes `vmap` run both branches and copy the whole carry at
    each turn. One that the batch shares leaves the loop or the branch as it is.
    """
    return jnp.max(counts)


@largest.def_vmap
def _largest_of_batch(size: int, batched: Any, counts: jax.Array) -> tuple[jax.Array, bool]:
    return largest(counts), False


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """On the CPU, makes `vmap` of a function that calls LAPACK a loop. It has no derivative.

    jaxlib's batched LAPACK kernels wait for XLA's thread pool from inside it. When every thread is
    in one, as on a mesh of CPU devices, none ever returns.
    """
    on_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if on_cpu else function


def folded(combine: Callable[..., jax.Array], values: jax.Array) -> jax.Array:
    """A sixteenth of a long vector, with the same maximum or minimum under `combine`.

    On the CPU, XLA vectorises this but not the reduction itself.
    """
    size = -(-values.size // 16)
    if size < 8:
        return values
    starts = (min(j * size, values.size - size) for j in range(16))
    return functools.reduce(combine, (values[start : start + size] for start in starts))


def clipped(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """x within its bounds. On a bound it keeps its whole derivative, which `jnp.clip` halves."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def safe_sqrt(square: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def squared(v: jax.Array) -> jax.Array:
    """The squared modulus of each entry, smooth at zero."""
    return (v * v.conj()).real


def inner(u: jax.Array, v: jax.Array) -> jax.Array:
    """The real part of u'v."""
    return jnp.sum((u.conj() * v).real)
