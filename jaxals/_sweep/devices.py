"""Moving a sweep's arrays to its devices and back, in one process or across several."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding


def line(mesh: Mesh | None, data: Any, seeds: int) -> Mesh | None:
    """The devices as one axis, or None if the sweep should run where its data already are."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    if mesh is not None:
        return Mesh(np.ravel(mesh.devices), ("seeds",))
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    if any(not array.is_fully_replicated for array in arrays):
        return None
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:seeds]
    return Mesh(np.array(devices), ("seeds",)) if len(devices) > 1 else None


def place(tree: Any, mesh: Mesh | None, *, by_seed: bool) -> Any:
    """Copies a tree to every device, or divides its first axis over them."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, jax.P(mesh.axis_names) if by_seed else jax.P())

    def one(leaf: Any) -> jax.Array:
        # Through NumPy, CPU devices share the memory of a large matrix.
        host = np.asarray(leaf)
        return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

    return jax.tree.map(one, tree)


def fetch(tree: Any, mesh: Mesh | None) -> Any:
    """The whole tree as NumPy arrays, in every process."""
    if mesh is not None and mesh.is_multi_process:
        tree = _gather(mesh)(tree)
    return jax.tree.map(np.asarray, tree)


@functools.cache
def _gather(mesh: Mesh) -> Any:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, jax.P()))
