"""Saving and restoring states and sweep results."""

import json
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals import _archive
from jaxals._backend.tracing import is_traced
from jaxals._results import SweepResult, settings
from jaxals._run import check_run
from jaxals.methods._method import Method
from jaxals.methods._state import State
from jaxals.sketches import System


def save(
    path: str | os.PathLike[str],
    saved: State | SweepResult,
    /,
    *,
    method: Method | None = None,
    system: System | None = None,
    notes: Mapping[str, Any] | None = None,
) -> None:
    """Writes a state or a sweep's result as an .npz file, whole or not at all.

    The file also holds the versions and the settings; `describe` reads them. A sweep's result
    knows its settings, and ignores `method` and `system`; a state gets them from those two.

    Args:
        path: The file, named exactly so: no extension is added.
        saved: A state, also a batch of them, or a sweep's result.
        method: The method that made a state.
        system: The system on which it did. Its family and sizes are kept, but not A or b.
        notes: Anything else to keep, as JSON holds it.
    """
    if not isinstance(saved, State | SweepResult):
        raise TypeError(
            "save(path, saved) takes a state or a sweep's result as its second argument, "
            f"got {type(saved).__name__}"
        )
    if is_traced(saved):
        raise TypeError(
            "save cannot run under jit, vmap or grad; return the value and save it then"
        )
    given = _given(method, system)
    if isinstance(saved, State):
        header = {"kind": "state", "versions": settings.versions(), "settings": given}
        content: dict[str, Any] = {"state": saved}
    else:
        header = json.loads(saved._labels) | {"kind": "sweep", "settings": saved.settings}
        header |= {"seeds": saved.seeds, "axes": list(saved.grid)}
        mean, variance = saved._moments or (None, None)
        content = {"values": saved.values, "final": saved.final, "steps": saved.steps}
        content |= {"mean": mean, "variance": variance, "costs": saved._costs}
        content["grid"] = dict(zip(saved.grid, saved._axes, strict=True))
        header["labels"] = dict(saved._texts)
        content["settings"] = saved._numbers
    _archive.write(path, header | {"notes": _notes(notes)}, content)


def restore(path: str | os.PathLike[str]) -> Any:
    """Returns the `State` or the `SweepResult` that `save` wrote, bit for bit.

    Named tuples and classes of your own among the records come back as dictionaries.

    Raises:
        ValueError: If the file is damaged, or holds 64-bit numbers while JAX's are off.
    """
    if (kind := _archive.read_header(path)["kind"]) not in ("state", "sweep"):
        raise ValueError(
            f"{path} holds a {kind}, not a state or a result; to get the result of a checkpoint, "
            "repeat the call to sweep or study that made it"
        )
    header, content = _archive.read(path)
    for name in content.keys() - {"steps", "grid", "settings", "costs"}:
        content[name] = jax.tree.map(lambda leaf: _exactly(leaf, path), content[name])
    with _archive.reading(path):
        return content["state"] if kind == "state" else _result(header, content)


def describe(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Tells what a saved file or a checkpoint holds, without reading its arrays.

    Returns:
        A dictionary with "kind" ("state", "sweep" or "checkpoint"), "format", "versions",
        "settings" and "notes"; for a checkpoint also the fraction "done".
    """
    header: dict[str, Any] = {"notes": {}, **_archive.read_header(path)}
    public = ("kind", "format", "versions", "settings", "notes", "done")
    return {name: header[name] for name in public if name in header}


def _result(header: dict[str, Any], content: dict[str, Any]) -> SweepResult:
    numbers, names = content["settings"], tuple(header["axes"])
    labels = {name: value for name, value in header["settings"].items() if name not in numbers}
    return SweepResult(
        values=content["values"],
        final=content["final"],
        steps=content["steps"],
        seeds=header["seeds"],
        _names=names,
        _axes=tuple(content["grid"][name] for name in names),
        _moments=None if content["mean"] is None else (content["mean"], content["variance"]),
        _numbers=numbers,
        _costs=content.get("costs", {}),
        _texts=tuple((name, tuple(texts)) for name, texts in header.get("labels", {}).items()),
        _labels=json.dumps({"settings": labels, "versions": header["versions"]}, sort_keys=True),
    )


def _exactly(leaf: Any, path: Any) -> jax.Array:
    if isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
        raise ValueError(
            f"{path} holds {leaf.dtype}, which JAX would round; first call jaxals.configure() or "
            "jax.config.update('jax_enable_x64', True)"
        )
    return jnp.asarray(leaf)


def _given(method: Method | None, system: System | None) -> dict[str, Any]:
    if method is not None:
        check_run(method)
    if not isinstance(system, System | None):
        raise TypeError(f"system must come from jaxals.sketches, got {type(system).__name__}")
    labels, numbers = ({}, {}) if method is None else settings.of_method(method)
    labels |= {} if system is None else settings.of_system(system)
    return labels | {name: settings.plain(value) for name, value in numbers.items()}


def _notes(notes: Mapping[str, Any] | None) -> Any:
    def simpler(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return value.tolist()
        return os.fspath(value)

    try:
        return json.loads(json.dumps({**(notes or {})}, allow_nan=False, default=simpler))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"notes must map names to text, finite numbers, or lists or mappings of them ({error})"
        ) from None
