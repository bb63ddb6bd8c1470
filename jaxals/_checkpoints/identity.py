"""Digests of all that decides a sweep's result, the same in every process and every release.

A built-in part is identified by what it is, which is its class and its fields, and by what it
draws. A user's code has no value to compare, so it is traced, apart from the library's own.
"""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxals._archive import on_host
from jaxals._checkpoints import stand_ins
from jaxals._executor import devices
from jaxals._executor.kernel import Job, keys_of
from jaxals._matrices import Matrix
from jaxals._run import Iteration, Record
from jaxals._tools.pytree import PyTree, Tree, children, is_built_in, is_key
from jaxals.methods._method import Method
from jaxals.methods._state import State
from jaxals.sampling import Sampler, Tick
from jaxals.sketches import System

METHOD = "method, sampler, schedule or family"


def identity(job: Job, axes: dict[str, Any], state: State, **sizes: Any) -> dict[str, Any]:
    """A digest or a plain value for each argument. `state` gives the shapes of one state."""
    method, system, record = job.loop.method, job.loop.system, job.record
    until = [] if job.until is None else [job.until]
    return sizes | {
        "data": digest(*_contents(system)),
        METHOD: digest(*_contents(method), *stand_ins.of_step(method, system, state)),
        "record": digest(*_contents(record), *stand_ins.of_record(record, system, state), *until),
        "random draws": of_draws(job),
        **of_start(job, axes),
    }


def of_run(parts: tuple[Iteration, System, Record | None, Tree, Tree], state: State) -> str:
    """One digest of a run's method, system, record, x0 and z0."""
    method, system, record, *_ = parts
    code = *stand_ins.of_step(method, system, state), *stand_ins.of_record(record, system, state)
    return digest(*_contents(tuple(parts)), *code)


def of_draws(job: Job) -> str:
    """A digest of what the first steps draw."""
    return digest(*jax.tree.leaves(_first_draws(job)))


def of_start(job: Job, axes: dict[str, Any]) -> dict[str, str]:
    """The digests of the arguments that are plain arrays."""
    key = digest(job.key, str(jax.random.key_impl(job.key) if is_key(job.key) else None))
    grid = digest(*axes, *axes.values())
    return {"key": key, "grid": grid, "x0": digest(job.x0), "z0": digest(job.z0)}


def digest(*items: Any) -> str:
    """SHA-256 of texts and arrays, with their shapes and types."""
    total = hashlib.sha256()
    for item in items:
        if isinstance(item, str | None):
            total.update(repr(item).encode())
        else:
            array = on_host(devices.gathered(item))
            total.update(f"{array.dtype}{array.shape}".encode())
            total.update(np.ravel(array).view(np.uint8).data)
    return total.hexdigest()


def _contents(node: Tree) -> Iterator[Any]:
    """What a part is. Whatever follows from the rest is left out: its rounding may vary."""
    if isinstance(node, Matrix) and not (node.dense or node.sparse):  # known by what it does
        product = np.asarray(node @ jnp.cos(jnp.arange(node.shape[1])).astype(node.dtype))
        yield product.astype(np.complex64)
    elif isinstance(node, Matrix):  # however it is stored
        host = jax.tree.map(devices.gathered, node).to_host()
        yield from (host.data, host.indices, host.indptr) if scipy.sparse.issparse(host) else [host]
        yield str(node.shape)
    elif jax.tree_util.all_leaves([node]):
        yield node
    elif isinstance(node, PyTree) and is_built_in(type(node)):
        yield type(node).__name__
        for field in dataclasses.fields(node):  # type: ignore[arg-type]
            value = getattr(node, field.name)
            # A field at None is left out, so a later release can add one. A budget changes nothing.
            budget = isinstance(node, Sampler) and field.name == "memory"
            if value is not None and not field.metadata.get("derived") and not budget:
                yield field.name
                yield from [repr(value)] if field.metadata.get("static") else _contents(value)
    else:
        for name, child in children(node).items():
            if name != "sketch_tables" and child is not None:
                yield str(name)
                yield from _contents(child)


@jax.jit
def _first_draws(job: Job) -> Tree:
    """What the first steps draw. Of a real number only the sign counts, as the rest may round."""
    method, system = job.loop.method, job.loop.system
    key = keys_of(job.key, jnp.zeros(1, jnp.uint32))[0]
    first, found = job.first({}, key), [jax.random.bits(key, (3,), jnp.uint32)]
    if isinstance(method, Method) and isinstance(first, State):
        tick = Tick(first.key, first.count, first.laps, 1 / first.rho)
        counts = jnp.arange(4, dtype=first.count.dtype)
        found.append(
            jax.vmap(lambda k: method.sampler.draw(system, tick._replace(count=k)))(counts)
        )
    return jax.tree.map(
        lambda a: a if is_key(a) or not jnp.issubdtype(a.dtype, jnp.inexact) else a.real > 0, found
    )
