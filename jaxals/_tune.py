"""Learning a method's parameters by gradient descent through its iterations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._methods import Method, check_method
from jaxals._methods.factories import parameters, with_parameters
from jaxals._tools import checks
from jaxals._tools.progress import Progress, reporter

_GROWTH_UNIT = 1e-4


def tune(
    loss: Callable[[Method, jax.Array], Any],
    method: Method,
    key: jax.Array,
    params: Sequence[str] = ("rho",),
    optimizer: Any = None,
    steps: int = 100,
    *,
    batch: int = 8,
    progress: Progress = False,
) -> tuple[Method, jax.Array]:
    """Minimises the mean of `loss(method, key)` over some of the method's parameters.

    Args:
        loss: A differentiable function that returns one real number.
        method: The start. Whatever is not in `params` stays as it is.
        key: Each step averages over `batch` fresh keys made from this one.
        params: Any of "rho", "c", "weights" (of `sampling.weighted`), "relaxation" and
            "momentum". The first three move on a log scale. If rho is a `jaxals.schedule`, or any
            callable pytree with positive leaves, "rho" means those leaves.
        optimizer: Any optax optimiser. The default is Adam with a cosine decay; it ignores the
            scale of the loss, and in 100 steps can move a parameter by a factor of 10^6.
        steps: How many optimiser steps to take.
        batch: The keys in each step.
        progress: True shows a bar. A function is called with the fraction done.

    Returns:
        The method with the learned parameters, and the mean loss before each step.

    Raises:
        FloatingPointError: If the loss or its gradient is not finite. The error's `method` is the
            last one at which both were, and its `losses` are those up to there.
    """
    import optax

    if not callable(loss):
        raise TypeError(f"loss must be a function of (method, key), got {type(loss).__name__}")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser, as in optax.adam(0.1); got {optimizer!r}"
        )
    steps, batch = checks.integer("steps", steps), checks.integer("batch", batch)
    key, start, default = checks.key(key), _start(method, params), optimizer is None
    if default:
        tiny = float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.5
        optimizer = optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.5, b2=0.9, eps=tiny)
    optimizer = optax.with_extra_args_support(optimizer)

    def values(free: dict[str, Any]) -> dict[str, Any]:
        return {name: _moved(name, start[name], free[name], default) for name in start}

    def mean_loss(free: dict[str, Any], keys: jax.Array) -> jax.Array:
        losses = jax.vmap(lambda key: loss(with_parameters(method, values(free)), key))(keys)
        if jnp.shape(losses) != (batch,) or jnp.iscomplexobj(losses):
            raise ValueError(f"loss must return one real number, got shape {jnp.shape(losses)[1:]}")
        return jnp.mean(losses).astype(float)

    @jax.jit
    def descend(free: Any, memory: Any, scale: jax.Array, number: int) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, number), batch)
        value, slope = jax.value_and_grad(mean_loss)(free, keys)
        finite = jnp.isfinite(jnp.concatenate([a.ravel() for a in jax.tree.leaves(slope)])).all()
        if default:
            scale = jnp.where((number == 0) & (value != 0), abs(value), scale)
            slope = jax.tree.map(lambda a: a / scale, slope)
        change, memory = optimizer.update(
            slope, memory, free, value=value, grad=slope, value_fn=lambda f: mean_loss(f, keys)
        )
        return optax.apply_updates(free, change), memory, scale, value, finite

    def result(free: dict[str, Any]) -> Method:
        learned = values(free).items()
        plain = {
            name: float(v) if name != "weights" and not callable(v) else v for name, v in learned
        }
        return with_parameters(method, plain)

    sound = free = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), float), start)
    memory, scale = optimizer.init(free), jnp.ones((), float)
    losses: list[float] = []
    with reporter(progress, "tune") as report:
        for number in range(steps):
            following, memory, scale, value, finite = descend(free, memory, scale, number)
            if not np.isfinite(value):
                raise _failure(f"the loss is {value}", number, result(sound), losses)
            if not finite:
                raise _failure("the gradient of the loss", number, result(sound), losses)
            sound, free = free, following
            losses.append(float(value))
            report((number + 1) / steps)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values(free))):
        raise _failure("a parameter", steps, result(sound), losses)
    return result(free), jnp.array(losses)


def _start(method: Method, params: Sequence[str]) -> dict[str, Any]:
    check_method(method)
    known = {name: value for name, value in parameters(method).items() if name != "theta"}
    names = [params] if isinstance(params, str) else list(params)
    if not names or any(name not in known for name in names):
        raise ValueError(
            f"params must name some of {', '.join(known)} for this method, got {names}; "
            "SP has no rho or c, and weights need sampler=sampling.weighted(p)"
        )
    if "rho" in names:
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(known["rho"])]
        if not leaves:
            raise ValueError(
                "rho is a plain function, whose parameters tune cannot see; use jaxals.schedule, "
                "or jax.tree_util.Partial(function, parameters)"
            )
        if not all(((leaf > 0) & np.isfinite(leaf)).all() for leaf in leaves):
            raise ValueError("rho must start positive and finite to be tuned on a log scale")
    return {name: known[name] for name in names}


def _moved(name: str, start: Any, free: Any, default: bool) -> Any:
    """A parameter, from its start and the unconstrained distance that the optimiser has covered."""
    if name in ("relaxation", "momentum"):
        top = 2.0 if name == "relaxation" else 1.0
        inside = jnp.clip(start / top, 0.01, 0.99)
        return top * jax.nn.sigmoid(jax.scipy.special.logit(inside) + free)
    if name == "c" and default:
        # The loss feels c^k, so log c matters on the scale 1/k, and k is not known here.
        place = jnp.arcsinh(jnp.log(start) / _GROWTH_UNIT) + free
        return jnp.exp(_GROWTH_UNIT * jnp.sinh(place))
    return jax.tree.map(lambda start, free: start * jnp.exp(free), start, free)


def _failure(what: str, step: int, method: Method, losses: list[float]) -> FloatingPointError:
    error = FloatingPointError(
        f"tune stopped at step {step} on a value that is not finite: {what}. Try a smaller "
        "learning rate or another start; this error's .method holds the last sound parameters."
    )
    error.__dict__.update(method=method, losses=jnp.array(losses))
    return error
