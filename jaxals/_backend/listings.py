"""A jaxpr as text, by which two traced functions are compared.

Checkpoints hold digests of both listings, so neither may change.
"""

import hashlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxals._backend.jaxprs import CUSTOM_RULES, ClosedJaxpr, Equation, Jaxpr, walk

# These options of an operation change at most its rounding, as other devices would.
_INCIDENTAL = re.compile("^name$|^precision$|sharding|mesh|layouts|device|^accuracy$")


class Program:
    """A jaxpr that equals any other with the same operations, whatever its constants hold."""

    def __init__(self, jaxpr: Jaxpr, arguments: str) -> None:
        self.jaxpr, self.arguments = jaxpr, arguments
        self.text = "\n".join([arguments, *_exact(jaxpr)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        # A checkpoint compares this between processes, whose addresses differ.
        lasting = re.sub(r"0x[0-9a-f]+", "", self.text)
        return f"Program({hashlib.sha256(lasting.encode()).hexdigest()})"


def _exact(jaxpr: Jaxpr) -> list[str]:
    """All that a jaxpr computes. Its printed form leaves out the values of inner constants."""
    numbers = itertools.count()

    def named(variables: Any) -> list[str]:
        return [f"{v.aval} {next(numbers)}" for v in variables]

    def apply(equation: Equation, inputs: list[str]) -> list[str]:
        name, results = equation.primitive.name, named(equation.outvars)
        lines.extend([name, *inputs, *results])
        for option, value in sorted(equation.params.items()):
            # A custom rule is a new object in each trace, and cannot be compared.
            if name not in CUSTOM_RULES or option == "call_jaxpr":
                lines.extend([option, *_exact_option(value)])
        return results

    def literal(number: Any) -> str:
        return f"{number.aval} {digest_of(number.val)}"

    constants, arguments = named(jaxpr.constvars), named(jaxpr.invars)
    lines = [*constants, *arguments]
    results = walk(jaxpr, arguments, apply, constants=constants, inlined=(), literal=literal)
    return lines + results


def _exact_option(value: Any) -> Iterator[str]:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from map(digest_of, getattr(value, "consts", ()))
        inner: Any = getattr(value, "jaxpr", value)
        yield from _exact(inner)
    elif isinstance(value, tuple | list):
        yield from ("(", *(line for item in value for line in _exact_option(item)), ")")
    elif isinstance(value, np.ndarray | jax.Array):
        yield digest_of(value)
    else:  # a callback can be told from another only by its identity
        yield hex(id(value)) if callable(value) else repr(value)


def digest_of(array: Any) -> str:
    """SHA-256 of an array's bytes."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def portable(program: Jaxpr | ClosedJaxpr, arguments: list[str]) -> list[Any]:
    """Texts and arrays that say what a program does, alike under each version of JAX.

    Calls are written out in place, since versions differ in what they wrap in one.
    """
    lines: list[Any] = []

    def named(inputs: list[Any]) -> list[Any]:
        return ["constant" if value is None else value for value in inputs]

    def apply(equation: Equation, inputs: list[Any]) -> list[str]:
        lines.extend([equation.primitive.name, *named(inputs)])
        for name, value in sorted(equation.params.items()):
            if value is not None and not _INCIDENTAL.search(name):
                lines.extend([name, *_portable_option(value)])
        return [f"{len(lines)}.{place}" for place in range(len(equation.outvars))]

    results = walk(program, arguments, apply, inlined=("jit", *CUSTOM_RULES))
    return lines + named(results)


def _portable_option(value: Any) -> Iterator[Any]:
    """An operation's option. Its printed form would omit constants, and hold addresses."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        count = len(getattr(value, "jaxpr", value).invars)
        yield from portable(value, [f"argument {place}" for place in range(count)])
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in value:
            yield from _portable_option(item)
    elif isinstance(value, np.ndarray | jax.Array):
        yield value
    elif not callable(value) and not hasattr(value, "call_wrapped"):
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))
