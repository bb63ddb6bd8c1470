"""Moving a batch's arrays to its devices and back, in one process or across several."""

import contextlib
import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxals._archive import on_host
from jaxals._backend.tracing import is_traced
from jaxals._backend.versions import can_divide_keys
from jaxals._tools.pytree import is_key


def line(mesh: Mesh | None, data: Any, seeds: int) -> Mesh | None:
    """The devices as one axis, or None if the sweep should run where its data already are."""
    if mesh is not None:
        return Mesh(np.ravel(mesh.devices), ("seeds",))
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    if any(not array.is_fully_replicated for array in arrays):
        return None
    if not can_divide_keys(getattr(data, "key_type", None)):
        return None
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:seeds]
    return Mesh(np.array(devices), ("seeds",)) if len(devices) > 1 else None


def count(mesh: Mesh | None) -> int:
    """The number of devices."""
    return 1 if mesh is None else mesh.size


def platform(mesh: Mesh | None, data: Any) -> str | None:
    """The kind of device on which a sweep runs: that of its mesh, or else of its data, if known."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    if mesh is None and (not arrays or is_traced(arrays)):
        return None
    found = arrays[0].devices() if mesh is None else mesh.devices.flat
    return next(iter(found)).platform


def using(mesh: Mesh | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which this mesh overrides one that the caller has set with `jax.set_mesh`."""
    if mesh is None or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(mesh)


def place(tree: Any, mesh: Mesh | None, *, by_seed: bool) -> Any:
    """Copies a tree to every device, or divides its first axis over them."""
    if mesh is None:
        return jax.device_put(tree) if by_seed else tree
    sharding = NamedSharding(mesh, jax.P(mesh.axis_names) if by_seed else jax.P())

    def one(leaf: Any) -> Any:
        if isinstance(leaf, int | float | complex):  # as an array it would lose its weak type
            return leaf
        # Through NumPy, CPU devices share the memory of a large matrix.
        host = on_host(gathered(leaf))
        placed = jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])
        if is_key(leaf):
            return jax.random.wrap_key_data(placed, impl=jax.random.key_impl(leaf))
        return placed

    return jax.tree.map(one, tree)


def fetch(tree: Any) -> Any:
    """The whole tree as NumPy arrays, in every process. Random keys become their words."""
    # One gather at a time: processes must meet their collectives in the same order.
    return jax.tree.map(lambda leaf: on_host(gathered(leaf)), tree)


def fetch_used(states: Any, history: Any, live: np.ndarray, points: int, records: int) -> Any:
    """`fetch` for the `live` runs of a task, their first grid points and their first records."""
    states, history = fetch((states, history))
    history = jax.tree.map(lambda leaf: leaf[:, :, :records], history)
    return jax.tree.map(lambda leaf: leaf[live, :points], (states, history))


def gathered(leaf: Any) -> Any:
    """An array that this process can read in full."""
    if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
        return leaf
    return _gather(leaf.sharding.mesh)(leaf)  # type: ignore[attr-defined]


def leads(mesh: Mesh | None) -> bool:
    """Tells whether this is the one process that writes files for the mesh."""
    return jax.process_index() == (0 if mesh is None else mesh.devices[0].process_index)


def spans_processes(mesh: Mesh | None) -> bool:
    """Tells whether other processes take part."""
    return mesh is not None and mesh.is_multi_process


def check_agreement(mesh: Mesh | None, digest: str) -> None:
    """Raises in every process of the mesh unless all have the same hexadecimal digest."""
    if mesh is None or not spans_processes(mesh):
        return
    own = np.tile(np.frombuffer(bytes.fromhex(digest), np.uint32), (mesh.size, 1))
    with using(mesh):
        everyone = fetch(place(own, mesh, by_seed=True))
    if (everyone != own).any():
        raise ValueError(
            "the processes differ in their arguments or in what their checkpoint "
            "holds; give each the same call, and a checkpoint on a disk that all can read"
        )


@functools.cache
def _gather(mesh: Mesh) -> Any:
    return jax.jit(lambda leaf: leaf, out_shardings=NamedSharding(mesh, jax.P()))
