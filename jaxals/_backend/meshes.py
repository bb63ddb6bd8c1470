"""The types that a mesh gives to arrays: explicit shardings, and variation inside `shard_map`."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding

from jaxals._backend import jaxprs
from jaxals._backend.tracing import is_traced, is_transforming

Arrays = TypeVar("Arrays")  # any pytree of them

_CALLS = ("jit", "closed_call", "remat2")
_LOOPS = ("scan", "while", "cond")
_CLOSURES = (
    "jaxals computes with the mesh's axes made automatic, so a function that you pass cannot close "
    "over an array with explicit axes. Close over a NumPy array, bind the array with "
    "jax.tree_util.Partial, or make the mesh with jax.sharding.Mesh(devices, names)."
)


def varying(tree: Arrays, *others: object) -> Arrays:
    """Inside `shard_map`, marks every leaf as varying wherever a leaf of any argument does.

    A loop's carry must start with the type that it will have once it has met divided data.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varies_over, jax.tree.leaves((tree, others))))

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varies_over(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _varies_over(leaf: Any) -> frozenset[Any]:
    kind = jax.typeof(leaf) if is_traced(leaf) else leaf
    return kind.manual_axis_type.varying if isinstance(kind, jax.core.ShapedArray) else frozenset()


def retyped(jaxpr: jaxprs.Jaxpr, constants: list[Any], *arguments: Any) -> list[Any]:
    """`eval_jaxpr`, also on another mesh than it was traced on, or with other arguments divided."""
    types = constants, arguments, [v.aval for v in jaxpr.outvars]
    divided = any(map(_varies_over, jax.tree.leaves(types)))
    shardings = (getattr(v.aval, "sharding", None) for each in jaxpr.eqns for v in each.outvars)
    if not divided and not any(found and found.mesh.explicit_axes for found in shardings):
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)

    def apply(equation: jaxprs.Equation, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name in jaxprs.CUSTOM_RULES:
            return _with_its_rule(equation, inputs)
        if name in _LOOPS and divided:
            raise TypeError(
                f"a function that holds a {name} cannot follow data that are divided by "
                "jax.shard_map; pass check_vma=False to it"
            )
        if name in ("pvary", "reshard"):
            return inputs
        options = {k: None for k, v in equation.params.items() if isinstance(v, NamedSharding)}
        return jaxprs.bind(equation.replace(params=equation.params | options), varying(inputs))

    results = jaxprs.walk(jaxpr, arguments, apply, constants=constants, inlined=_CALLS)
    return varying(results, constants, arguments)


def _with_its_rule(equation: jaxprs.Equation, inputs: list[Any]) -> list[Any]:
    """A call that has a custom derivative. The call and its rule are each `retyped`."""
    body = equation.params["call_jaxpr"]
    types: list[Any] = [v.aval for v in equation.invars]
    real = [k for k, kind in enumerate(types) if jnp.issubdtype(kind.dtype, jnp.inexact)]

    def call(*inputs: Any) -> list[Any]:
        return retyped(body.jaxpr, body.consts, *inputs)

    def linearised(inputs: list[Any], tangents: list[Any]) -> Any:
        def of_real(*values: Any) -> list[Any]:
            changed = dict(zip(real, values, strict=True))
            return jaxprs.bind(equation, [changed.get(*pair) for pair in enumerate(inputs)])

        return jax.jvp(of_real, [inputs[k] for k in real], tangents)[1]

    def rule(inputs: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        with jax.sharding.use_abstract_mesh(types[0].sharding.mesh):
            traced = jax.make_jaxpr(linearised)(types, [types[k] for k in real])
        given = *inputs, *(tangents[k] for k in real)
        return joined(*inputs), retyped(traced.jaxpr, traced.consts, *given)

    joined = jax.custom_jvp(call)
    joined.defjvp(rule)
    return joined(*varying(inputs))


def with_automatic_axes(function: Callable[..., Arrays], *given: Any, **named: Any) -> Arrays:
    """Calls a function with the explicit axes of the mesh made automatic. No shard moves.

    Explicit axes need every gather and contraction to say where its result goes. Under
    `jax.set_mesh`, or from traced arguments, the results get explicit axes again: a matrix of the
    shape of an argument is divided like it, so that a system keeps A in shards, and all else is
    replicated. Otherwise they stay automatic, so that a jitted function can close over them.
    """
    arguments = (*given, *named.values())
    arrays = [array for argument in arguments for array in _on_a_mesh(argument)]
    meshes = (*map(_mesh_of, arrays), jax.sharding.get_abstract_mesh())
    mesh = next((each for each in meshes if each.explicit_axes), None)
    if not arrays or mesh is None or (len(set(meshes)) == 1 and _can_stay(arrays, arguments)):
        return function(*given, **named)
    specs = {a.shape: jax.typeof(a).sharding.spec for a in arrays if a.ndim > 1}
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def inward(leaf: Any) -> Any:
        if not _explicit(leaf):
            return leaf
        return _moved(leaf, automatic, jax.P() if is_traced(leaf) else leaf.sharding.spec)

    def outward(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or _mesh_of(leaf) != automatic:
            return leaf
        return _moved(leaf, mesh, specs.get(leaf.shape, jax.P()))

    def converted(argument: Any) -> Any:
        if not _explicit(argument):
            return argument
        if isinstance(argument, Mapping):  # as a pytree it would be sorted
            return {name: converted(value) for name, value in argument.items()}
        return jax.tree.map(inward, argument)

    with _under(automatic):
        try:
            results = function(*map(converted, given), **converted(named))
        except ValueError as error:
            if "AbstractMesh" in str(error):
                error.add_note(_CLOSURES)
            raise
    if jax.sharding.get_abstract_mesh().empty and not is_traced(arrays):
        return results
    with jax.sharding.use_abstract_mesh(mesh) if is_transforming() else contextlib.nullcontext():
        return jax.tree.map(outward, results)


def replicated(tree: Arrays) -> Arrays:
    """The tree with a whole copy on each device of every array that has explicit axes."""

    def whole(leaf: Any) -> Any:
        return _moved(leaf, _mesh_of(leaf), jax.P()) if _explicit(leaf) else leaf

    return jax.tree.map(whole, tree) if _explicit(tree) else tree


def _mesh_of(array: jax.Array) -> AbstractMesh:
    return jax.typeof(array).sharding.mesh


def _explicit(argument: Any) -> bool:
    return any(_mesh_of(array).explicit_axes for array in _on_a_mesh(argument))


def _on_a_mesh(argument: Any) -> list[jax.Array]:
    leaves = jax.tree.leaves(list(argument.values()) if isinstance(argument, Mapping) else argument)
    return [leaf for leaf in leaves if _has_mesh(leaf)]


def _has_mesh(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return not _mesh_of(leaf).empty
    # Every call of a public function asks this, and a sharding is far quicker to read than a type.
    named = isinstance(getattr(leaf, "sharding", None), NamedSharding)
    return named and isinstance(leaf, jax.Array) and not _mesh_of(leaf).empty


def _can_stay(arrays: list[jax.Array], arguments: tuple[Any, ...]) -> bool:
    """Whether to leave the axes explicit, as arrays that a user's function closes over have them.

    That works if nothing is divided. Inside `jit` or `scan`, the batch of a `vmap` may be, unseen.
    """
    closures = any(callable(each) and not _is_structured(each) for each in arguments)
    return not any(map(_divided, arrays)) and (closures or not is_traced(arrays))


def _is_structured(function: object) -> bool:
    return isinstance(function, type) or dataclasses.is_dataclass(function)


def _divided(array: Any) -> bool:
    """Whether an array is divided, or the batch or the primal value that a tracer stands for."""
    inside = getattr(array, "val", getattr(array, "primal", None)) if is_traced(array) else None
    hidden = isinstance(inside, jax.Array) and _divided(inside)
    return hidden or any(jax.typeof(array).sharding.spec)


@contextlib.contextmanager
def _under(mesh: AbstractMesh) -> Iterator[None]:
    # Outside a transformation the arrays say where they are, and a sweep may choose other devices.
    with jax.sharding.use_abstract_mesh(mesh) if is_transforming() else jax.set_mesh(None):
        yield


def _moved(array: Any, mesh: AbstractMesh, spec: jax.P) -> jax.Array:
    if is_traced(array) or not isinstance(array.sharding, NamedSharding):
        return jax.reshard(array, NamedSharding(mesh, spec))
    same_devices = Mesh(array.sharding.mesh.devices, mesh.axis_names, mesh.axis_types)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array, NamedSharding(same_devices, spec))
