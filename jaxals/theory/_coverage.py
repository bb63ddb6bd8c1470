"""Which methods and systems the theory covers, and the distribution that it averages over."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._backend.tracing import is_traced
from jaxals._run import check_run, has_own_step
from jaxals._tools import checks
from jaxals.methods import _rho
from jaxals.methods._fit import check_fit
from jaxals.methods._method import Method
from jaxals.methods._remembering import has_memory
from jaxals.sampling import uniform
from jaxals.sampling._adaptive import Capped, Greedy
from jaxals.sketches import System
from jaxals.theory._geometry import check_system

MAX_ORDER = 2048  # n + p
MAX_ENTRIES = 2**24  # of all the S'A together, and of A


def check(method: Any, system: Any, *, any_update: bool = False) -> None:
    """Refuses a step other than the paper's; with `any_update`, only one that cannot be linear."""
    check_run(method)
    check_system(system)
    if reason := _beyond_any_theory(method):
        raise ValueError(
            f"method {reason}; the theory does not cover that, so measure it with jaxals.sweep"
        )
    if not (any_update or is_papers(method)):
        reason = method.update.outside_theory or "has momentum, which adds a velocity to (x, z)"
        raise ValueError(
            f"method {reason}; the theorems do not cover that, so use theory.expected_error or "
            "theory.exact_rate, or measure it with jaxals.sweep"
        )
    check_fit(method, method.update, system)
    if system.kept_start() is not None:
        raise ValueError(
            f"system is {type(system).__name__}, which runs a second iteration beside x; the "
            "theory does not cover that, so measure it with jaxals.sweep"
        )


def _beyond_any_theory(method: Method) -> str | None:
    """Why the method's step is not one linear map for each sketch, if it is not."""
    if has_own_step(method) or type(method).init is not Method.init:
        return f"is a {type(method).__name__} with its own init or step"
    if method.bounds is not None:
        return "has bounds, and clipping x is not linear"
    if method.momentum_rule == "adaptive":
        return "has adaptive momentum, which is not linear"
    if callable(method.relaxation):
        return "has a schedule of relaxation"
    return "has a sampler with a memory" if has_memory(method.sampler) else None


def is_papers(method: Method) -> bool:
    """Tells whether the state is the paper's (x, z), and moves by its formula."""
    return method.update.outside_theory is None and not method.momentum_rule


def has(method: Method, what: str) -> bool:
    """Tells whether the update has a penalty, "rho", or a dual variable, "z"."""
    return what not in method.update.without


def check_size(system: System, count: int) -> None:
    """Refuses, before any work, a system whose `count` sketches are too large to tabulate."""
    (m, n), p = system.A.shape, system.p
    entries = max(count * p * (n + p), m * n)
    if n + p > MAX_ORDER or entries > MAX_ENTRIES:
        raise ValueError(
            f"system is too large for the theory, which works with dense matrices: it needs "
            f"n + p <= {MAX_ORDER:,} and at most {MAX_ENTRIES:,} entries in A and in the sketches, "
            f"but has n + p = {n + p:,} and {entries:,} entries; use jaxals.sweep"
        )


def require(holds: Any, message: str) -> None:
    """Raises if a condition is known to fail. The caller deals with a traced one."""
    if not is_traced(holds) and not holds:
        raise ValueError(message)


def first_d(method: Method, system: System) -> jax.Array:
    """1/rho at step 0."""
    real = system.b.real.dtype
    if callable(method.rho):
        zero = jnp.uint32(0)
        return _rho.reciprocal(
            _rho.scheduled(method.rho, (system, method.sampler), jnp.ones((), real), zero, zero)
        )
    return _rho.reciprocal(jnp.asarray(method.rho, real))


def is_greedy(method: Method) -> bool:
    """Tells whether Lemma 10 or 11 applies: the chosen loss is, on average, at least the mean."""
    return isinstance(method.sampler, Greedy | Capped)


def chances(method: Method, system: System, d: jax.Array) -> jax.Array:
    """The probability of each sketch of a finite family."""
    if system.q is None:
        raise ValueError(
            f"system is {type(system).__name__}, which draws a fresh sketch at each step, and an "
            "exact mean needs a finite family; use theory.constants with key=, or jaxals.sweep"
        )
    found = None if method.sampler.is_adaptive else method.sampler.probabilities(system, d)
    if found is None:
        raise ValueError(
            f"sampler {type(method.sampler).__name__} does not draw independently from known "
            "probabilities, so there is no exact mean; use uniform, squared_norm, convenient or "
            "weighted, or measure it with jaxals.sweep"
        )
    return found


class Distribution(NamedTuple):
    """What a mean runs over: indices of sketches, with their probabilities at d = 1/rho."""

    indices: Any
    weights: jax.Array
    d: jax.Array


def distribution(
    method: Method, system: System, key: Any, samples: int, *, dense: bool = True
) -> Distribution:
    """Every sketch of a finite family, or `samples` draws from an endless one, at the first rho.

    It first checks the arguments and, if the caller will form `dense` matrices, their size.
    """
    check(method, system)
    samples, d = checks.integer("samples", samples, least=2), first_d(method, system)
    if dense:
        check_size(system, system.q or samples)
    if system.q is not None:
        method = method.replace(sampler=uniform()) if is_greedy(method) else method
        return Distribution(jnp.arange(system.q, dtype=jnp.int32), chances(method, system, d), d)
    if not isinstance(method.sampler, type(uniform())):
        raise ValueError(
            f"sampler {type(method.sampler).__name__} has no known distribution on a family that "
            "draws fresh sketches; use sampling.uniform()"
        )
    if key is None:
        raise ValueError(
            f"key is needed: {type(system).__name__} draws a fresh sketch at each step, so its "
            "means are estimated; pass key=jax.random.key(0)"
        )
    keys = jax.random.split(checks.key(key), samples)
    return Distribution(jax.vmap(system.draw)(keys), jnp.full(samples, 1 / samples, d.dtype), d)
