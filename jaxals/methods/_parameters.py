"""A method's numbers by name: what `sweep` and `tune` may vary."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.pytree import PyTree, Tree, as_pytree, children, is_key
from jaxals.methods._method import Method
from jaxals.methods._update import Update
from jaxals.sampling import Sampler

Node = TypeVar("Node")


class Parameter(NamedTuple):
    """A numeric field: the fields that lead to it, its value, and the interval that it lies in."""

    path: tuple[str, ...]
    value: Tree
    interval: str | None
    whole: bool

    def checked(self, value: Tree) -> Tree:
        """Returns one value or several for this field, as numbers of its kind."""
        name, value = self.path[-1], checks.numbers(self.path[-1], value)
        if self.whole and not jnp.issubdtype(value.dtype, jnp.integer) and value.dtype != bool:
            raise TypeError(f"{name} must hold integers, got {value.dtype}")
        if self.interval is not None:
            for entry in [value.ravel()[0]] if is_traced(value) else np.unique(value):
                checks.scalar(name, entry, self.interval)
        elif not is_traced(value) and np.isnan(value).any():
            raise ValueError(f"{name} must be a number, got NaN")
        return value if self.whole or value.dtype.kind in "fc" else value.astype(float)


def parameters(node: Tree, path: tuple[str, ...] = ("method",)) -> Iterator[Parameter]:
    """Every numeric field of a method, of its update and of its sampler."""
    found, fields = children(node), getattr(node, "__dataclass_fields__", {})
    if isinstance(node, Method):
        found["momentum"] = node.momentum if node.momentum_rule else 0.0
        found = {k: v for k, v in found.items() if k not in ("bounds", *node.update.without)}
    for name, value in found.items():
        if not isinstance(name, str) or name.startswith("_") or value is None:
            continue
        if isinstance(value, Update | Sampler | dict) or hasattr(value, "step"):
            yield from parameters(value, (*path, name))
        if isinstance(value, Update | Sampler) or hasattr(value, "step"):
            continue
        if all(map(_is_number, jax.tree.leaves(value))):
            field = fields.get(name)
            # Python writes the number 1 as an integer, so there the annotation decides.
            declared = field.type if field else getattr(node, "__annotations__", {}).get(name)
            whole = declared in (int, "int") if type(value) is int else _is_whole(value)
            yield Parameter((*path, name), value, field and field.metadata.get("range"), whole)


def find(method: Tree, name: str, argument: str) -> Parameter:
    """The parameter with a name such as "beta", or "update.beta" where that is ambiguous."""
    known = list(parameters(method))
    found = [each for each in known if name in (each.path[-1], ".".join(each.path[-2:]))]
    if len(found) > 1 and any("update" in each.path for each in found):
        forms = " or ".join(repr(".".join(each.path[-2:])) for each in found)
        raise ValueError(f"{argument} has {name!r}, which is ambiguous; write {forms}")
    if found:
        return min(found, key=lambda each: len(each.path))
    owners = (method, getattr(method, "update", None), getattr(method, "sampler", None))
    if any(_is_static(owner, name) for owner in owners):
        raise ValueError(
            f"{argument} has {name!r}, which is static: each value compiles anew, so loop over them"
        )
    raise ValueError(
        f"{argument} has {name!r}, but this {getattr(method, 'name', 'method')} has only "
        f"{', '.join(each.path[-1] for each in known) or 'static fields'}; "
        "SP has no rho or c, and weights need sampler=sampling.weighted(p)"
    )


def with_parameters(method: Node, values: Mapping[str, Tree]) -> Node:
    """The method with some of its parameters changed."""
    for name, value in values.items():
        method = _replaced(method, find(method, name, "values").path[1:], value)
    return method


def prepared_for_grid(method: Node, names: Iterable[str]) -> Node:
    """The method with a momentum of 0 if a grid sweeps that, since it changes the structure."""
    paths = [find(method, name, "grid").path for name in names]
    if isinstance(method, Method) and not method.momentum_rule and ("method", "momentum") in paths:
        return method.replace(momentum=0.0)
    return method


def checked_fields(update: Update) -> Update:
    """Refuses a field that cannot be traced or is out of range, and makes 1 and 1.0 alike."""
    functions = {name: as_pytree(v) for name, v in children(update).items() if callable(v)}
    update = _with(update, functions) if functions else update
    for name, value in children(update).items():
        if not all(_is_number(leaf) or is_key(leaf) for leaf in jax.tree.leaves(value)):
            raise TypeError(
                f"the field {name} of {type(update).__name__} holds {value!r}, which JAX cannot "
                'trace; declare it with dataclasses.field(metadata={"static": True})'
            )
    for each in parameters(update):
        if _is_number(each.value) and not is_traced(value := each.checked(each.value)):
            update = _replaced(update, each.path[1:], value if value.ndim else value.item())
    return update


def _replaced(node: Tree, path: tuple[str, ...], value: Tree) -> Tree:
    if not path:
        return value
    return _with(node, {path[0]: _replaced(children(node).get(path[0]), path[1:], value)})


def _with(node: Tree, changes: Mapping[Tree, Tree]) -> Tree:
    if isinstance(node, PyTree):  # it may have fields that follow from these
        return node.replace(**changes)
    _, shape = jax.tree.flatten(node, is_leaf=lambda other: other is not node)
    return jax.tree.unflatten(shape, {**children(node), **changes}.values())


def _is_number(leaf: object) -> bool:
    array = isinstance(leaf, np.ndarray | np.generic | jax.Array) and not is_key(leaf)
    return array or isinstance(leaf, int | float | complex)


def _is_whole(value: Tree) -> bool:
    return _is_number(value) and not jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def _is_static(owner: object, name: str) -> bool:
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return any(field.name == name and field.metadata.get("static") for field in fields)
