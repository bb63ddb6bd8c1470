"""Whether a method, a system and a state go together."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.derivatives import with_jvp
from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.pytree import Tree
from jaxals.methods._choices import Choices
from jaxals.methods._state import State
from jaxals.methods._update import Update
from jaxals.sketches import System
from jaxals.sketches._system import check_system


def check_fit(method: Choices, update: Update, system: System, *states: State) -> None:
    """Refuses a system, or any state, that does not fit this method."""
    check_system(system)
    method.sampler.check(system)
    update.check(method, system)
    n = system.A.shape[1]
    if method.bounds is not None:
        if jnp.issubdtype(system.b.dtype, jnp.complexfloating):
            raise TypeError("bounds need real A and b: complex numbers have no order")
        if any(end.shape not in ((), (n,)) for end in method.bounds):
            raise ValueError(f"bounds must be numbers or vectors of shape ({n},)")
        if system.p >= max(n, 2):
            checks.warn(
                f"a block of {system.p} equations in {n} unknowns determines x, and "
                "clipping its step does not find the best fit within the bounds; use a smaller size"
            )
    for state in states:
        if not isinstance(state, State):
            raise TypeError(f"state must come from method.init, got {type(state).__name__}")
        if (jnp.shape(state.x), jnp.shape(state.z)) != ((n,), (system.p,)):
            raise ValueError(
                f"state has x of shape {jnp.shape(state.x)} and z of shape "
                f"{jnp.shape(state.z)}, but this system needs ({n},) and ({system.p},)"
            )


def checked_start(
    method: object, system: System, x0: Any, z0: Any
) -> tuple[jax.Array | None, jax.Array | None]:
    """Returns x0 and z0 as arrays, or None for each that is not given or not used."""
    dtype, n, update = system.b.dtype, system.A.shape[1], getattr(method, "update", None)
    if x0 is not None:
        x0 = checks.vector("x0", x0, n, dtype, "one entry for each column of A")
        system.check_start(x0)
    if z0 is not None:
        z0 = checks.vector("z0", z0, system.p, dtype, "the sketch size p")
    if z0 is None or "z" not in getattr(update, "without", ()):
        return x0, z0
    if not is_traced(z0) and np.asarray(z0).any():
        checks.warn(f"z0 is ignored: {type(update).__name__} has no dual variable, as ALS has")
    return x0, None


def conformed(state: State, wanted: State) -> State:
    """The state with the types of `wanted`, a first state. Refuses one of other shapes."""
    if jax.tree.map(jnp.shape, state.memory) != jax.tree.map(jnp.shape, wanted.memory):
        raise ValueError(
            f"state was made for another method or family: it carries {sorted(state.memory)}, and "
            f"this run needs {sorted(wanted.memory)} of its own shapes; start one with "
            "method.init(system, key, x0=state.x)"
        )
    if jnp.result_type(state.x) != wanted.x.dtype:
        raise TypeError(f"state has x of {jnp.result_type(state.x)}, but A is {wanted.x.dtype}")
    fields = ("x", "z", "rho", "count", "laps")
    typed = {
        name: jnp.asarray(getattr(state, name), getattr(wanted, name).dtype) for name in fields
    }
    return state.replace(memory=state.memory, **typed)


def watch_rho(method: Choices, update: Update, state: State) -> State:
    """Warns if the method's rho seems meant to count, though the steps will use the state's."""
    if callable(method.rho) or "rho" in update.without:
        return state
    if not is_traced(method.rho):
        if not is_traced((state.count, state.rho)) and not np.asarray(state.count).any():
            rho = np.asarray(state.rho)
            with np.errstate(over="ignore"):
                if rho != np.asarray(method.rho, rho.dtype) and not np.asarray(state.laps).any():
                    _warn(f"it is {method.rho}, and this state was made with {rho}")
        return state
    if not is_traced(state.rho):
        _warn("it is traced and the state's is not, so a derivative in it is zero")
        return state

    def rule(primals: Tree, tangents: Tree) -> Tree:
        if tangents[0] is not None and tangents[1] is None:
            _warn("the state's does not depend on it, so a derivative in it is zero")
        return primals[1], tangents[1]

    return state.replace(rho=with_jvp(lambda _, rho: rho, rule)(method.rho, state.rho))


def _warn(cause: str) -> None:
    checks.warn(
        f"the method's rho is ignored, since steps take the penalty from the state: {cause}. Make "
        "the state with this method's init, inside any function that you differentiate or map."
    )
