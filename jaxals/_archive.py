"""The one format of saved files: an uncompressed .npz with a JSON header. See docs/saving.md.

Files outlive releases. Add to the format freely, but raise `FORMAT` if an older reader would
misread the addition, and keep reading every earlier number.
"""

import contextlib
import json
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._tools import files
from jaxals._tools.pytree import children, is_key
from jaxals.methods._state import State

FORMAT = 1
_HEADER = "jaxals"
_STATE = ("x", "z", "rho", "key", "count", "laps", "memory")


def on_host(leaf: Any) -> np.ndarray:
    """A leaf as a NumPy array; of a random key, its words."""
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def write(path: Any, header: Mapping[str, Any], content: Mapping[str, Any]) -> None:
    """Writes a header of plain values and named pytrees of arrays, whole or not at all."""
    arrays: dict[str, Any] = {}
    layout = {name: _encode(tree, name, arrays) for name, tree in content.items()}
    text = json.dumps({"format": FORMAT, **header, "layout": layout}, allow_nan=False)
    arrays[_HEADER] = np.array(text)
    with files.whole(path) as file:
        np.savez(file, **arrays)


def read_header(path: Any) -> dict[str, Any]:
    """The header alone."""
    with _opened(path) as (header, _):
        return header


def read(path: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header, and the pytrees with NumPy arrays as leaves."""
    with _opened(path) as (header, array):
        return header, {name: _decode(node, array) for name, node in header["layout"].items()}


@contextlib.contextmanager
def reading(path: Any) -> Iterator[None]:
    """Turns the failures that a damaged file causes into one clear error."""
    try:
        yield
    except (
        zipfile.BadZipFile,
        *(AttributeError, EOFError, LookupError, MemoryError, RuntimeError, TypeError, ValueError),
    ) as error:
        raise ValueError(
            f"{path} is damaged or was not saved by jaxals ({type(error).__name__}: {error}); "
            "for a matrix use io.load"
        ) from error


@contextlib.contextmanager
def _opened(path: Any) -> Iterator[tuple[dict[str, Any], Callable[[str], np.ndarray]]]:
    with open(files.as_path(path), "rb") as file, reading(path), zipfile.ZipFile(file) as archive:

        def array(name: str) -> np.ndarray:
            entry = archive.getinfo(f"{name}.npy")
            if entry.compress_type != zipfile.ZIP_STORED:  # so memory is bounded by the file's size
                raise ValueError(f"{name} is compressed")
            with archive.open(entry) as member:
                found = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):  # reaching the end also verifies the checksum
                    raise ValueError(f"{name} is longer than its shape says")
            return found.astype(found.dtype.newbyteorder("="), copy=False)

        header = json.loads(array(_HEADER).item())
        if header["format"] <= FORMAT:
            if missing := {"kind", "versions", "settings", "layout"} - set(header):
                raise ValueError(f"the header lacks {min(missing)}")
            yield header, array
            return
    raise ValueError(
        f"{path} has format {header['format']}, and this release reads up to {FORMAT}; "
        "upgrade jaxals"
    )


def _encode(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    def child(part: Any, value: Any) -> Any:
        return _encode(value, name + "/" + re.sub(r"[^\w-]", "_", str(part))[:100], arrays)

    if node is None:
        return None
    if type(node) is State:
        return {"state": {field: child(field, getattr(node, field)) for field in _STATE}}
    if type(node) in (list, tuple):
        return {type(node).__name__: [child(*pair) for pair in enumerate(node)]}
    if not jax.tree_util.all_leaves([node]):
        return {"dict": [[part, child(part, value)] for part, value in children(node).items()]}

    while name in arrays:
        name += "_"
    arrays[name] = array = on_host(node)
    if is_key(node):
        return {"array": name, "key": str(jax.random.key_impl(node))}
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, got {type(node).__name__} of {array.dtype}")
    if array.dtype.isbuiltin == 2:  # bfloat16 and its kin, which NumPy alone does not know
        arrays[name] = array.astype(np.float32)
        return {"array": name, "dtype": array.dtype.name}
    return {"array": name}


def _decode(node: Any, array: Callable[[str], np.ndarray]) -> Any:
    match node:
        case None:
            return None
        case {"state": fields}:
            return State(**{field: _decode(fields[field], array) for field in _STATE})
        case {"list": items}:
            return [_decode(item, array) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, array) for item in items)
        case {"dict": pairs}:
            return {key: _decode(item, array) for key, item in pairs}
        case {"array": name, "key": generator}:
            return jax.random.wrap_key_data(jnp.asarray(array(name)), impl=generator)
        case {"array": name, "dtype": dtype}:
            return array(name).astype(jnp.dtype(dtype))
        case {"array": name}:
            return array(name)
    raise ValueError(f"the layout holds {node!r}")
