"""Calling NumPy code from traced code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxals._backend.meshes import varying
from jaxals._backend.tracing import own_settings


def call_on_host(
    function: Callable[..., Any],
    results: Any,
    *arguments: Any,
    exported: Callable[..., Any] | None = None,
    cpu_only: bool = False,
) -> Any:
    """Calls a function of NumPy pytrees, once for each lane of a `vmap`.

    What it returns is broadcast and cast to the shapes and types in `results`. It must not call
    JAX, nor keep its arguments. A program from `jax.export` cannot call Python, so it holds the
    JAX function `exported` instead, which is traced only then. With `cpu_only`, so does a program
    for any platform but the CPU.
    """
    leaves, tree = jax.tree.flatten(arguments)
    wanted = jax.tree.leaves(results)
    result_tree: Any = jax.tree.structure(results)

    def applied(function: Any, xp: Any, given: Any) -> list[Any]:
        found = result_tree.flatten_up_to(function(*jax.tree.unflatten(tree, given)))
        with np.errstate(all="ignore"):
            pairs = zip(found, wanted, strict=True)
            return [xp.broadcast_to(value, like.shape).astype(like.dtype) for value, like in pairs]

    def call(*given: Any) -> list[np.ndarray]:
        return applied(function, np, map(np.asarray, given))

    def fill(_: Any, outputs: list[Any], *given: Any) -> None:
        for output, value in zip(outputs, call(*given), strict=True):
            np.asarray(output)[...] = value

    def on_host(*given: jax.Array) -> list[jax.Array]:
        # `pure_callback` first copies its arguments into JAX, on the threads that are running it.
        # With few cores that can wait for ever, and outside `jax.enable_x64()` it rounds them.
        return lax.platform_dependent(
            *given,
            cpu=buffer_callback(fill, wanted, vmap_method="sequential"),
            default=functools.partial(jax.pure_callback, call, wanted, vmap_method="sequential"),
        )

    def in_jax(*given: jax.Array) -> list[jax.Array]:
        with own_settings():
            return applied(exported, jnp, given)

    @jax.custom_batching.sequential_vmap
    def either(*given: jax.Array) -> list[jax.Array]:
        types = tuple(jax.eval_shape(on_host, *given))
        return _either.bind(
            *given, on_host=on_host, in_jax=in_jax, types=types, x64=x64, cpu_only=cpu_only
        )

    leaves, x64 = [jnp.asarray(leaf) for leaf in leaves], jax.enable_x64.value
    found = on_host(*leaves) if exported is None else either(*leaves)
    return jax.tree.unflatten(result_tree, varying(found, leaves))


def _lower(
    context: Any, *given: Any, on_host: Any, in_jax: Any, types: Any, x64: bool, cpu_only: bool
) -> Any:
    module = context.module_context
    elsewhere = cpu_only and tuple(module.platforms) != ("cpu",)
    chosen = in_jax if module.lowering_parameters.for_export or elsewhere else on_host
    with jax.enable_x64(x64):  # the caller's context may have ended by now
        return mlir.lower_fun(chosen, multiple_results=True)(context, *given)


# Whether a program is for export is known only when it is lowered, which takes a primitive.
_either = Primitive("jaxals_callback")
_either.multiple_results = True
_either.def_impl(lambda *given, on_host, **_: on_host(*given))
_either.def_abstract_eval(lambda *_, types, **rules: [jax.typeof(like) for like in types])
mlir.register_lowering(_either, _lower)
