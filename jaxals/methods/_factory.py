"""`from_update`: a method from an update, with every argument checked."""

import math
from typing import Any, Literal, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxals._backend.tracing import is_traced
from jaxals._tools import checks
from jaxals._tools.pytree import Number, as_pytree, name_of
from jaxals.methods._method import Method
from jaxals.methods._parameters import checked_fields
from jaxals.methods._rho import Penalty, Scheduled
from jaxals.methods._update import Update
from jaxals.sampling import Sampler, uniform


class Options(TypedDict, total=False):
    """The keyword options that every method takes; `from_update` describes them."""

    relaxation: Scheduled
    momentum: Number | Literal["adaptive"] | None
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None
    average: int | None


def from_update(
    update: Update,
    rho: Penalty = 1.0,
    c: Number = 1.0,
    sampler: Sampler | None = None,
    **options: Unpack[Options],
) -> Method:
    """The method that takes this update's steps, for `run`, `sweep`, `tune` and `solve`.

    Args:
        update: An instance of a subclass of `Update`.
        rho: The first penalty, or a function from the step number to the penalty, such as an
            optax schedule. It acts through rho M, so scale it by 1/|a_i|^2. Infinity gives d = 0.
        c: The penalty is multiplied by c after each step. A schedule is multiplied by c^k.
        sampler: A rule from `jaxals.sampling`. None is `uniform()`.
        relaxation: A number or a schedule that multiplies each move; 1 by default.
        momentum: A number beta adds beta (x_k - x_{k-1}) to each step. "adaptive" uses the rule
            of Kaczmarz++, which needs no tuning. Under a rule that looks at x, either makes a
            step cost at least n.
        bounds: (lower, upper), each a number, a vector or None. x is clipped after each step.
        average: From this step on, the state keeps `x_mean` and `z_mean`; 0 gives the Cesaro
            average. The cost is that of momentum.
    """
    if not isinstance(update, Update):
        raise TypeError(
            f"update must be an instance of a subclass of methods.Update, got {update!r}"
        )
    name, momentum, average = name_of(update), options.get("momentum"), options.get("average")
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise TypeError(
            f"{name}() has no argument {unknown[0]!r}; its options are sampler, "
            f"{', '.join(Options.__annotations__)}"
        )
    if refused := [option for option in update.without if options.get(option) is not None]:
        raise ValueError(f"{name} takes no {refused[0]}: its step would no longer be the method's")
    if isinstance(rho, Sampler):
        raise TypeError(f"{name} got a sampler in the place of rho; pass it as sampler=")
    if sampler is not None and not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must come from jaxals.sampling, as in sampling.uniform(); got {sampler!r}"
        )
    if isinstance(momentum, str) and momentum != "adaptive":
        raise ValueError(f"momentum must be a number, 'adaptive' or None, got {momentum!r}")
    if isinstance(average, bool):
        raise TypeError("average is the step at which averaging starts: 0 for all, None for none")

    def number(field: str, value: object) -> Number:
        return checks.scalar(field, value, Method.__dataclass_fields__[field].metadata["range"])

    def scheduled(field: str, value: Scheduled) -> Scheduled:
        return as_pytree(value) if callable(value) else number(field, value)

    return Method(
        name=name,
        rho=scheduled("rho", rho),
        c=number("c", c),
        sampler=uniform() if sampler is None else sampler,
        relaxation=scheduled("relaxation", options.get("relaxation", 1.0)),
        momentum=None if isinstance(momentum, str | None) else number("momentum", momentum),
        bounds=_bounds(options.get("bounds")),
        average=None if average is None else checks.integer("average", average, least=0),
        _adaptive_momentum=isinstance(momentum, str),
        update=checked_fields(update),
    )


def _bounds(bounds: Any) -> tuple[jax.Array, jax.Array] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), got {bounds!r}")
    lower, upper = (
        checks.numbers("bounds", default if end is None else end)
        for end, default in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if np.iscomplexobj(lower) or np.iscomplexobj(upper):
        raise TypeError("bounds must be real")
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise ValueError(f"bounds must have one shape, got {lower.shape} and {upper.shape}")
    if not is_traced((lower, upper)):
        low, high = np.asarray(lower), np.asarray(upper)
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise ValueError(
                "bounds must hold no NaN, and leave a finite x with lower <= x <= upper"
            )
    return jnp.asarray(lower, float), jnp.asarray(upper, float)
