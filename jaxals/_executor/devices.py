"""Moving a batch's arrays to its devices and back, in one process or across several."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jaxals._archive import on_host
from jaxals._backend.tracing import is_traced
from jaxals._backend.versions import can_divide_keys
from jaxals._tools.pytree import Tree, is_key


def as_one_axis(mesh: Mesh | None, data: Tree, key: jax.Array, seeds: int) -> Mesh | None:
    """The devices as one axis, or None if the runs should go where their data already are."""
    if mesh is not None:
        return Mesh(np.ravel(mesh.devices), ("seeds",))
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    if not all(array.is_fully_replicated for array in arrays):
        return None
    if not can_divide_keys(jax.random.key_impl(key)):
        return None
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:seeds]
    return Mesh(np.array(devices), ("seeds",)) if len(devices) > 1 else None


def count(mesh: Mesh | None) -> int:
    """The number of devices."""
    return 1 if mesh is None else mesh.size


def platform(mesh: Mesh | None, data: Tree) -> str | None:
    """The kind of device on which a sweep runs: that of its mesh, or else of its data, if known."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    if mesh is None and (not arrays or is_traced(arrays)):
        return None
    found = arrays[0].devices() if mesh is None else mesh.devices.flat
    return next(iter(found)).platform


def using(mesh: Mesh | None) -> contextlib.AbstractContextManager[object]:
    """A context in which this mesh overrides one that the caller has set with `jax.set_mesh`."""
    if mesh is None or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(mesh)


def place(tree: Tree, mesh: Mesh | None, *, by_seed: bool) -> Tree:
    """Copies a tree to every device, or divides its first axis over them."""
    if mesh is None:
        return jax.device_put(tree) if by_seed else tree
    sharding = NamedSharding(mesh, jax.P(mesh.axis_names) if by_seed else jax.P())

    def one(leaf: Tree) -> Tree:
        if isinstance(leaf, int | float | complex):  # as an array it would lose its weak type
            return leaf
        # Through NumPy, CPU devices share the memory of a large matrix.
        host = on_host(gathered(leaf))
        placed = jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])
        if is_key(leaf):
            return jax.random.wrap_key_data(placed, impl=jax.random.key_impl(leaf))
        return placed

    return jax.tree.map(one, tree)


def fetch(tree: Tree) -> Tree:
    """The whole tree as NumPy arrays, in every process. Random keys become their words."""
    # One gather at a time: processes must meet their collectives in the same order.
    return jax.tree.map(lambda leaf: on_host(gathered(leaf)), tree)


def typed(values: jax.typing.ArrayLike, shape: jax.ShapeDtypeStruct) -> jax.typing.ArrayLike:
    """Undoes `fetch` for one leaf: if `shape` is that of keys, the words become keys again."""
    if not is_key(shape):
        return values
    generators = []  # JAX tells the generator only of an array, and tracing supplies one
    jax.eval_shape(lambda key: generators.append(jax.random.key_impl(key)), shape)
    return jax.random.wrap_key_data(jax.device_put(values), impl=generators[0])


def stack(*leaves: jax.typing.ArrayLike) -> jax.Array | np.ndarray:
    """Arrays or numbers along a new first axis. NumPy compiles nothing for their number."""
    return jnp.stack(leaves) if is_key(leaves[0]) else np.stack([np.asarray(a) for a in leaves])


def gathered(leaf: Tree) -> Tree:
    """An array that this process can read in full."""
    if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
        return leaf
    return _gather(leaf.sharding.mesh)(leaf)  # type: ignore[attr-defined]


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
def _gather(mesh: Mesh) -> jax.stages.Wrapped:
    return jax.jit(lambda leaf: leaf, out_shardings=NamedSharding(mesh, jax.P()))
