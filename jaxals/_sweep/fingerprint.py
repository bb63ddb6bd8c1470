"""Digests of all that decides a sweep's result, the same in every process.

A function has no value to compare, so it is traced: its operations and constants stand for it.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxals._archive import on_host
from jaxals._methods import State
from jaxals._sweep import devices
from jaxals._sweep.kernel import Job

# These options of an operation change at most its rounding, as other devices would.
_INCIDENTAL = re.compile("^name$|^precision$|sharding|mesh|layouts|device")


def fingerprint(job: Job, axes: dict[str, Any], state: State, **sizes: Any) -> dict[str, Any]:
    """A digest or a plain value for each argument. `state` gives the shapes of one state."""
    method = job.runner.method
    system = job.runner.system.replace(_tables=None)  # their rounding depends on the machine
    step = _program(lambda m, s, state: m.step(s, job.typed(state))[0], method, system, state)
    record = job.record and _program(
        lambda record, s, state: record(s, job.typed(state)), job.record, system, state
    )
    return sizes | {
        "data": digest(*jax.tree.leaves(system)),
        "method, sampler, schedule or family": digest(step, *jax.tree.leaves(method)),
        "record": digest(record, *jax.tree.leaves(job.record)),
        "key": digest(job.key, str(job.key_type)),
        "grid": digest(*axes, *axes.values()),
        "x0": digest(job.x0),
        "z0": digest(job.z0),
    }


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


def _program(function: Callable[..., Any], *arguments: Any) -> str:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    names = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes))
    return digest(*names, *_parts(traced))


def _parts(node: Any) -> Iterator[Any]:
    """What a traced program consists of. Its printed form omits constants and holds addresses."""
    if isinstance(node, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(node, "consts", ())
        yield from _operations(getattr(node, "jaxpr", node))
    elif isinstance(node, tuple | list):
        yield f"{len(node)} items"
        for item in node:
            yield from _parts(item)
    elif isinstance(node, np.ndarray | jax.Array):
        yield node
    elif not callable(node) and not hasattr(node, "call_wrapped"):
        yield re.sub(r"0x[0-9a-f]+", "", repr(node))


def _operations(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> Iterator[Any]:
        for variable in variables:
            if isinstance(variable, core.Literal):
                yield variable.val
            else:
                kind = [getattr(variable.aval, part, None) for part in ("dtype", "shape")]
                yield f"{numbers.setdefault(variable, len(numbers))}{kind}"

    yield from named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from named([*equation.invars, *equation.outvars])
        for name in sorted(equation.params):
            if not _INCIDENTAL.search(name):
                yield from _parts((name, equation.params[name]))
    yield from named(jaxpr.outvars)
