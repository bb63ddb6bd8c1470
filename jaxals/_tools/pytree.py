"""Frozen dataclasses that are pytrees."""

import dataclasses
import itertools
import operator
import re
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeAlias, dataclass_transform

import jax
import numpy as np

Tree: TypeAlias = Any  # any pytree of arrays
Number: TypeAlias = float | jax.Array  # one real number, which may be traced
Work: TypeAlias = tuple[Number, Number]  # the rows of A that are read, and the flops


def static(**options: Any) -> Any:
    """Declares a field that is part of the tree's structure: a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


def derived() -> Any:
    """Declares a field that follows from the others, and is None until it is worked out."""
    return dataclasses.field(default=None, kw_only=True, repr=False, metadata={"derived": True})


def ranged(interval: str) -> Any:
    """Declares a number that `sweep` and `tune` keep in an interval, such as "(0, 2]"."""
    return dataclasses.field(metadata={"range": interval})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, ranged))
class PyTree:
    """Makes each subclass a frozen dataclass whose fields are its leaves."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        _register(cls)

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _register(cls: Any) -> None:
    """Makes a dataclass a pytree.

    Under `register_dataclass`, two classes with like fields have equal structures, and JAX 0.10's
    `jit` then sometimes runs the code of one for the other: one sampler in place of another.
    """
    fields = [field for field in dataclasses.fields(cls) if field.init]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys, names = [jax.tree_util.GetAttrKey(name) for name in traced], fixed + traced

    # `attrgetter` is quick, but returns a tuple only for two names or more; hence the two spares.
    read, count = operator.attrgetter(*names, "__class__", "__class__"), len(fixed)

    def flatten(node: Tree) -> tuple[tuple[Tree, ...], tuple[Any, ...]]:
        values = read(node)
        return values[count:-2], values[:count]

    def flatten_with_keys(node: Tree) -> tuple[list[Tree], tuple[Any, ...]]:
        below, statics = flatten(node)
        return list(zip(keys, below, strict=True)), statics

    def unflatten(statics: tuple[Any, ...], below: Tree) -> Tree:
        return cls(**dict(zip(names, (*statics, *below), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def children(node: Tree) -> dict[str | int, Tree]:
    """What lies directly below a node, by field name, key or position. A leaf has nothing."""
    visits = itertools.count()  # every node but the first counts as a leaf
    below = jax.tree.leaves_with_path(node, lambda _: next(visits) > 0)
    return {label(path[0]): child for path, child in below if path}


def like(tree: Tree, leaves: Iterable[Tree]) -> Tree:
    """The leaves in the structure of the tree."""
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def label(entry: Any) -> str | int:
    """The field name, key or position in one entry of a pytree path."""
    found = next(getattr(entry, name) for name in ("name", "key", "idx") if hasattr(entry, name))
    return found if isinstance(found, int | str) else str(found)


def name_of(thing: Any) -> str:
    """A function's name, or that of the factory which builds an object: squared_norm, error."""
    while hasattr(thing, "func"):
        thing = thing.func
    if hasattr(thing, "__name__"):
        return str(thing.__name__)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(thing).__name__.strip("_")).lower()


def is_built_in(kind: type) -> bool:
    """Tells whether this package defines a class."""
    return kind.__module__.startswith("jaxals.")


def nbytes(tree: Any) -> int:
    """Counts the bytes of a tree of arrays or of shapes."""
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(tree) if hasattr(a, "dtype"))


def is_key(leaf: Any) -> bool:
    """Tells whether an array, or its shape and type, holds typed random keys."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_pytree(function: Any) -> Any:
    """Lets a function pass through `jit`. One that is a pytree already keeps its leaves."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def on_the_host(rearrange: Callable[..., np.ndarray], *arrays: jax.Array) -> jax.Array:
    """Rearranges arrays or random keys with NumPy. JAX would compile a program for each shape."""
    if is_key(first := arrays[0]):
        words = on_the_host(rearrange, *map(jax.random.key_data, arrays))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(first))
    return jax.device_put(
        rearrange(*map(np.asarray, arrays)), first.sharding if first.committed else None
    )
