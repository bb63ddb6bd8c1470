"""The one walk through a jaxpr, and the means to compute with it."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend import core

Jaxpr: TypeAlias = core.Jaxpr
ClosedJaxpr: TypeAlias = core.ClosedJaxpr
Equation: TypeAlias = core.JaxprEqn

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def walk(
    program: Jaxpr | ClosedJaxpr,
    arguments: Sequence[Any],
    apply: Callable[[Equation, list[Any]], Sequence[Any]],
    *,
    constants: Sequence[Any] | None = None,
    inlined: Collection[str] = ("jit",),
    literal: Callable[[core.Literal], Any] = lambda literal: literal.val,
) -> list[Any]:
    """Evaluates a program on values of any kind, with apply(equation, inputs) for each operation.

    The calls that are named in `inlined` are entered, and `apply` sees what is inside them.
    """
    jaxpr: Any = getattr(program, "jaxpr", program)
    if constants is None:
        constants = getattr(program, "consts", None) or [None] * len(jaxpr.constvars)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [literal(v) if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if equation.primitive.name in inlined:
            body: Any = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
            results: Sequence[Any] = walk(body, inputs, apply, inlined=inlined, literal=literal)
        else:
            results = apply(equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def bind(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
    """Carries out one operation on arrays."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def placeholder(name: str, like: jax.Array, *inputs: jax.Array) -> jax.Array:
    """An operation with no body and no derivative, for a `walk` to give a meaning to."""
    return jax.ffi.ffi_call(name, jax.typeof(like))(*inputs)


def name_of(equation: Equation) -> str:
    """The name of a placeholder, or else of the operation's primitive."""
    return equation.params.get("target_name", equation.primitive.name)


def keeps_type(equation: Equation) -> bool:
    """Whether the operation's result has the element type of its first input."""
    before, after = (getattr(v[0].aval, "dtype", None) for v in (equation.invars, equation.outvars))
    return before == after
