"""What made a result, in public words and plain values."""

import dataclasses
import hashlib
import math
import platform
import re
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxals._archive import on_host
from jaxals._methods import Method
from jaxals._methods.penalty import Schedule
from jaxals._tools import checks
from jaxals._tools.pytree import is_key
from jaxals.sketches import System
from jaxals.sketches._general import Formed

_LISTED = 1000  # a larger array is described by its shape and its digest


def versions() -> dict[str, Any]:
    """The software of this process."""
    from jaxals import __version__

    return {
        "jaxals": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "backend": jax.default_backend(),
        "x64": bool(checks.x64()),
    }


def of_method(method: Method) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that are part of a method's structure, and those that are its leaves."""
    labels: dict[str, Any] = {"method": method.name, "sampler": name(method.sampler)}
    labels["average"] = method.average
    numbers = {"relaxation": method.relaxation}
    if method.name != "sp":
        numbers["c"] = method.c
        if callable(method.rho):
            labels["rho"] = name(method.rho)
        else:
            numbers["rho"] = method.rho
    if isinstance(method.rho, Schedule):
        labels["rho.steps"], numbers["rho.values"] = list(method.rho.steps), method.rho.values
    if method.momentum is None:
        labels["momentum"] = "adaptive" if method._adaptive_momentum else None
    else:
        numbers["momentum"] = method.momentum
    if method.bounds is not None:
        numbers["bounds.lower"], numbers["bounds.upper"] = method.bounds
    for field in dataclasses.fields(method.sampler):  # type: ignore[arg-type]
        value, entry = getattr(method.sampler, field.name), f"sampler.{field.name}"
        if field.name.startswith("_"):
            continue
        if field.metadata.get("static"):
            labels[entry] = value if isinstance(value, int | str | None) else plain(value)
        elif isinstance(value, int | float | np.ndarray | jax.Array) and not is_key(value):
            numbers[entry] = value
    return labels, numbers


def of_system(system: System) -> dict[str, Any]:
    """The family and its sizes."""
    family = "general" if isinstance(system, Formed) else name(system)
    if family in ("rows", "coordinates", "columns"):
        if getattr(system, "fresh", False):
            family = f"{family[:-1]}_subsets"
        elif system.p > 1:
            family = f"{family[:-1]}_blocks"
    m, n = system.A.shape
    sizes = {"m": m, "n": n, "p": system.p, "q": system.q}
    described = {"family": family, "dtype": system.b.dtype.name, "sparse": system.A.sparse}
    return described | {letter: size and int(size) for letter, size in sizes.items()}


def name(thing: Any) -> str:
    """A function's name, or that of the factory which builds an object: squared_norm, error."""
    while hasattr(thing, "func"):
        thing = thing.func
    if hasattr(thing, "__name__"):
        return str(thing.__name__)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(thing).__name__.strip("_")).lower()


def plain(value: Any) -> Any:
    """Numbers as strict JSON holds them. It has no infinity or complex numbers: those are text."""
    array = on_host(value)
    if array.size > _LISTED:
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    if array.ndim:
        return [plain(entry) for entry in array]
    item = array.item()
    finite = isinstance(item, int) or (isinstance(item, float) and math.isfinite(item))
    return item if finite else name(item) if callable(item) else str(item)
