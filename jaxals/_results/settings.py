"""What made a result and what its steps cost, in public words and plain values."""

import dataclasses
import hashlib
import json
import math
import platform
from collections.abc import Container
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxals._archive import on_host
from jaxals._run import Iteration
from jaxals._tools import checks
from jaxals._tools.pytree import Number, children, is_key, name_of
from jaxals.methods._method import Method
from jaxals.methods._rho import Schedule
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
        "backend": jax.devices()[0].platform,
        "x64": bool(checks.x64()),
    }


def as_text(settings: dict[str, Any]) -> str:
    """The settings and the versions, as a result holds them."""
    return json.dumps({"settings": settings, "versions": versions()}, sort_keys=True)


def of_method(method: Iteration) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that are part of a method's structure, and those that are its leaves."""
    if not isinstance(method, Method):
        labels, numbers = _of_fields(method, "method.")
        return labels | {"method": name_of(method)}, numbers
    labels = {"method": method.name, "sampler": name_of(method.sampler), "average": method.average}
    numbers, scheduled = {}, ["relaxation"]
    if "rho" not in method.update.without:
        numbers["c"], scheduled = method.c, ["rho", "relaxation"]
    for name in scheduled:
        if callable(value := getattr(method, name)):
            labels[name] = name_of(value)
        else:
            numbers[name] = value
        if isinstance(value, Schedule):
            labels[f"{name}.steps"], numbers[f"{name}.values"] = list(value.steps), value.values
    if method.momentum is None:
        labels["momentum"] = method.momentum_rule
    else:
        numbers["momentum"] = method.momentum
    if method.bounds is not None:
        numbers["bounds.lower"], numbers["bounds.upper"] = method.bounds
    for more in (
        _of_fields(method.sampler, "sampler."),
        _of_fields(method.update, "update."),
        _of_fields(method, "method.", known=Method.__dataclass_fields__),  # a subclass's own
    ):
        labels, numbers = labels | more[0], numbers | more[1]
    return labels, numbers


def _of_fields(part: Any, prefix: str, known: Container[str] = ()) -> tuple[Any, Any]:
    labels, numbers = {}, {}
    for field in dataclasses.fields(part) if dataclasses.is_dataclass(part) else ():
        if field.metadata.get("static") and field.name not in known and field.name[0] != "_":
            value = getattr(part, field.name)
            labels[prefix + field.name] = (
                value if isinstance(value, int | str | None) else plain(value)
            )
    for name, value in children(part).items():
        number = isinstance(value, int | float | np.ndarray | np.generic | jax.Array)
        if number and not is_key(value) and name not in known and str(name)[0] != "_":
            numbers[f"{prefix}{name}"] = value
    return labels, numbers


def of_system(system: System) -> dict[str, Any]:
    """The family and its sizes."""
    family = "general" if isinstance(system, Formed) else name_of(system)
    if family in ("rows", "coordinates", "columns"):
        if getattr(system, "fresh", False):
            family = f"{family[:-1]}_subsets"
        elif system.p > 1:
            family = f"{family[:-1]}_blocks"
    m, n = system.A.shape
    sizes = {"m": m, "n": n, "p": system.p, "q": system.q}
    described = {"family": family, "dtype": system.b.dtype.name, "sparse": system.A.sparse}
    return described | {letter: size and int(size) for letter, size in sizes.items()}


def step_costs(method: Iteration, system: System) -> dict[str, Number]:
    """The passes over A and the flops of one step; nothing if the method does not state them."""
    if not hasattr(method, "step_cost"):
        return {}
    rows, flops = method.step_cost(system)
    return {"passes": rows / system.A.shape[0], "flops": flops}


def plain(value: Any) -> Any:
    """Numbers as strict JSON holds them. It has no infinity or complex numbers: those are text."""
    array = on_host(value)
    if array.size > _LISTED:
        return {"shape": list(array.shape), "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
    if array.ndim:
        return [plain(entry) for entry in array]
    item = array.item()
    finite = isinstance(item, int) or (isinstance(item, float) and math.isfinite(item))
    return item if finite else name_of(item) if callable(item) else str(item)
