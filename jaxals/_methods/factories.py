"""The named methods, and their parameters by name."""

import math
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._methods.method import Method
from jaxals._tools import checks
from jaxals._tools.pytree import as_pytree, is_traced
from jaxals.sampling import Sampler, uniform

RANGES = {
    "rho": "(0, inf]",
    "c": "(0, inf)",
    "relaxation": "(0, 2]",
    "momentum": "[0, 1)",
    "theta": "[0, 1]",
}


class Options(TypedDict, total=False):
    """The keyword options that every method takes; `als` describes them."""

    relaxation: Any
    momentum: float | jax.Array | Literal["adaptive"] | None
    bounds: tuple[Any, Any] | None
    average: int | None


def sp(sampler: Sampler | None = None, **options: Unpack[Options]) -> Method:
    """Sketch-and-project: x+ = argmin |x - x_k|_B subject to S'Ax = S'b (eq. 2).

    It is PS and ALS at rho = infinity. The arguments are those of `als`.
    """
    return _method("sp", math.inf, 1.0, sampler, options)


def ps(
    rho: Any = 1.0, c: Any = 1.0, sampler: Sampler | None = None, **options: Unpack[Options]
) -> Method:
    """Penalty sketching: x+ = argmin |x - x_k|_B^2 + rho |S'(Ax - b)|_{G^-1}^2 (eq. 5).

    The arguments are those of `als`.
    """
    return _method("ps", rho, c, sampler, options)


def als(
    rho: Any = 1.0, c: Any = 1.0, sampler: Sampler | None = None, **options: Unpack[Options]
) -> Method:
    """Augmented Lagrangian sketching: PS with a dual variable z that every sketch shares.

        x+ = argmin |x - x_k|_B^2 + 2 z'S'(Ax - b) + rho |S'(Ax - b)|_{G^-1}^2
        z+ = z + rho G^-1 S'(Ax+ - b)

    Args:
        rho: The first penalty, or a function from the step number to the penalty, such as an
            optax schedule. It acts through rho M, so scale it by 1/|a_i|^2. Infinity gives SP.
        c: The penalty is multiplied by c after each step. A schedule is multiplied by c^k.
        sampler: A rule from `jaxals.sampling`. None is `uniform()`.
        relaxation: The move of x is multiplied by this; 1 by default.
        momentum: A number beta adds beta (x_k - x_{k-1}) to each step. "adaptive" uses the rule
            of Kaczmarz++, which needs no tuning. Either makes a step cost at least n.
        bounds: (lower, upper), each a number, a vector or None. x is clipped after each step.
        average: From this step on, the state keeps `x_mean` and `z_mean`; 0 gives the Cesaro
            average. A step then costs at least n.
    """
    return _method("als", rho, c, sampler, options)


def ridge(
    rho: Any = 1.0, c: Any = 1.0, sampler: Sampler | None = None, **options: Unpack[Options]
) -> Method:
    """The augmented form with a multiplier y_i for each sketch, in place of ALS's shared z.

        u = (G/rho + M)^-1 (r - G y_i / rho),    y_i += u,    x -= B^-1 A'S u

    On rows or row blocks it tends to argmin |x - x0|^2 + rho |Ax - b|^2, also when Ax = b has no
    solution. The arguments are those of `als`, without momentum and bounds.
    """
    if options.get("momentum") is not None or options.get("bounds") is not None:
        raise ValueError(
            "ridge takes no momentum or bounds: they would part x from the multipliers"
        )
    return _method("ridge", rho, c, sampler, options)


def _method(name: str, rho: Any, c: Any, sampler: Sampler | None, options: Options) -> Method:
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise TypeError(
            f"{name}() has no argument {unknown[0]!r}; its options are sampler, "
            f"{', '.join(Options.__annotations__)}"
        )
    if isinstance(rho, Sampler):
        raise TypeError(f"the first argument of {name} is rho; pass the sampler as sampler=")
    if sampler is not None and not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must come from jaxals.sampling, as in sampling.uniform(); got {sampler!r}"
        )
    momentum, average = options.get("momentum"), options.get("average")
    adaptive = isinstance(momentum, str)
    if adaptive and momentum != "adaptive":
        raise ValueError(f"momentum must be a number, 'adaptive' or None, got {momentum!r}")
    if isinstance(average, bool):
        raise TypeError("average is the step at which averaging starts: 0 for all, None for none")
    return Method(
        name=name,
        rho=as_pytree(rho) if callable(rho) else _number("rho", rho),
        c=_number("c", c),
        sampler=uniform() if sampler is None else sampler,
        relaxation=_number("relaxation", options.get("relaxation", 1.0)),
        momentum=None if adaptive or momentum is None else _number("momentum", momentum),
        bounds=_bounds(options.get("bounds")),
        average=None if average is None else checks.integer("average", average, least=0),
        _adaptive_momentum=adaptive,
    )


def _number(name: str, value: Any) -> Any:
    return checks.scalar(name, value, RANGES[name])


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


def parameters(method: Method) -> dict[str, Any]:
    """What `sweep` and `tune` may vary in this method, with the present values."""
    found = {} if method.name == "sp" else {"rho": method.rho, "c": method.c}
    found["relaxation"] = method.relaxation
    if not method._adaptive_momentum and method.name != "ridge":
        found["momentum"] = 0.0 if method.momentum is None else method.momentum
    of_sampler = (name for name in ("theta", "weights") if hasattr(method.sampler, name))
    return found | {name: getattr(method.sampler, name) for name in of_sampler}


def with_parameters(method: Method, values: Mapping[str, Any]) -> Method:
    """The method with some of its `parameters` changed."""
    own = {name: value for name, value in values.items() if hasattr(method, name)}
    of_sampler = {name: value for name, value in values.items() if name not in own}
    return method.replace(sampler=method.sampler.replace(**of_sampler), **own)
