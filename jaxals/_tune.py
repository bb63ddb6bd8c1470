"""Learning parameters by gradient descent through the iterations."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._run import Iteration, check_run
from jaxals._tools import checks
from jaxals._tools.entry import numpy_rules
from jaxals._tools.progress import Progress, reporter
from jaxals._tools.pytree import Tree, label
from jaxals.methods import Update
from jaxals.methods._parameters import Parameter, find, parameters, with_parameters

Tuned = TypeVar("Tuned")

_GROWTH_UNIT = 1e-4
_DEFAULT = ("rho",)


def tune(
    loss: Callable[[Tuned, jax.Array], Any],
    method: Tuned,
    key: jax.Array,
    params: Sequence[str] = _DEFAULT,
    optimizer: Any = None,
    steps: int = 100,
    *,
    batch: int = 8,
    progress: Progress = False,
) -> tuple[Tuned, jax.Array]:
    """Minimises the mean of `loss(method, key)` over some of the method's parameters.

    Args:
        loss: A differentiable function that returns one real number.
        method: The start: a method, or any pytree of real arrays, which may hold methods too.
            Whatever is not in `params` stays as it is.
        key: Each step averages over `batch` fresh keys made from this one.
        params: Any of "rho", "c", "relaxation" and "momentum", and any numeric field of the update
            or the sampler. Each stays in its range: a positive one moves on a log scale. If rho is
            a `jaxals.schedule`, or any callable pytree with positive leaves, it means those leaves.
            In a pytree, a name also picks the entries under it, which are unconstrained. If
            `params` is left out, every real array outside a method is learned too.
        optimizer: Any optax optimiser. The default is Adam with a cosine decay; it ignores the
            scale of the loss, and in 100 steps can move a parameter by a factor of 10^6.
        steps: How many optimiser steps to take.
        batch: The keys in each step.
        progress: True shows a bar. A function is called with the fraction done.

    Returns:
        The method or pytree with the learned parameters, and the mean loss before each step.

    Raises:
        FloatingPointError: If the loss or its gradient is not finite. The error's `method` is the
            last one at which both were, and its `losses` are those up to there.
    """
    import optax

    if not callable(loss):
        raise TypeError(f"loss must be a function of (method, key), got {type(loss).__name__}")
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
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

    # The optimiser moves unconstrained offsets from 0, and `_moved` maps them into each range.
    def values(offsets: dict[str, Any]) -> dict[str, Any]:
        return {name: _moved(start[name], offsets[name], default) for name in start}

    def mean_loss(offsets: dict[str, Any], keys: jax.Array) -> jax.Array:
        losses = jax.vmap(lambda key: loss(_rebuilt(method, values(offsets)), key))(keys)
        if jnp.shape(losses) != (batch,) or jnp.iscomplexobj(losses):
            raise ValueError(f"loss must return one real number, got shape {jnp.shape(losses)[1:]}")
        return jnp.mean(losses).astype(float)

    @jax.jit
    def descend(offsets: Any, optimizer_state: Any, scale: jax.Array, number: int) -> Any:
        keys = jax.random.split(jax.random.fold_in(key, number), batch)
        value, gradient = jax.value_and_grad(mean_loss)(offsets, keys)
        finite = jnp.isfinite(jnp.concatenate([a.ravel() for a in jax.tree.leaves(gradient)])).all()
        nonzero = {
            k: jnp.any(jnp.array([a.any() for a in jax.tree.leaves(v)]))
            for k, v in gradient.items()
        }
        if default:  # relative to the first loss, or the squares in Adam could underflow
            scale = jnp.where((number == 0) & (value != 0), abs(value), scale)
            gradient = jax.tree.map(lambda a: a / scale, gradient)
        with numpy_rules():  # optax mixes its integer counts with floats
            change, optimizer_state = optimizer.update(
                gradient,
                optimizer_state,
                offsets,
                value=value,
                grad=gradient,
                value_fn=lambda f: mean_loss(f, keys),
            )
        return optax.apply_updates(offsets, change), optimizer_state, scale, value, finite, nonzero

    def result(offsets: dict[str, Any]) -> Tuned:
        learned = {name: v for name, v in values(offsets).items() if name not in idle}
        plain = {k: v.item() if getattr(v, "shape", None) == () else v for k, v in learned.items()}
        return _rebuilt(method, plain)

    initial, idle = {name: each.value for name, each in start.items()}, set(start)
    last_finite = offsets = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), float), initial)
    optimizer_state, scale = optimizer.init(offsets), jnp.ones((), float)
    losses: list[float] = []
    with reporter(progress, "tune") as report:
        for number in range(steps):
            updated, optimizer_state, scale, value, finite, nonzero = descend(
                offsets, optimizer_state, scale, number
            )
            if not np.isfinite(value):
                raise _failure(f"the loss is {value}", number, result(last_finite), losses)
            if not finite:
                raise _failure("the gradient of the loss", number, result(last_finite), losses)
            last_finite, offsets = offsets, updated
            idle -= {name for name in idle if nonzero[name]}
            losses.append(float(value))
            report((number + 1) / steps)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values(offsets))):
        raise _failure("a parameter", steps, result(last_finite), losses)
    for name in sorted(idle):
        _warn_idle(name, start[name])
    return result(offsets), jnp.array(losses)


def _is_method(node: Tree) -> bool:
    return isinstance(node, Iteration | Update)


def _entries(tree: Tree) -> Iterator[tuple[tuple[str, ...], Tree]]:
    """The leaves and the methods of a pytree, each with the names that lead to it."""
    for path, node in jax.tree.leaves_with_path(tree, _is_method):
        yield tuple(str(label(entry)) for entry in path), node


def _in_tree(tree: Tree, names: list[str] | None) -> dict[str, Parameter]:
    """The chosen parameters of a pytree, by their path. A colon leads into a method."""
    start, used = {}, set()
    for path, node in _entries(tree):
        place = ".".join(path) or "the parameter"
        if _is_method(node):
            check_run(node)
            paths = [each.path for each in parameters(node)]
            own = {".".join(path[-length:]) for path in paths for length in (1, 2)}
            for name in own.intersection(names or ["rho"]):
                start[f"{place}:{name}"] = find(node, name, "params")
                used.add(name)
        elif names is None or {place, *path} & set(names):
            if not isinstance(node, float | int | np.ndarray | np.generic | jax.Array):
                raise TypeError(
                    "method must come from jaxals.sp, ps, als or methods.from_update, or be a "
                    f"pytree of real arrays; got {type(node).__name__}"
                )
            if jnp.iscomplexobj(node):
                raise TypeError(f"{place} is complex; learn its real and imaginary parts")
            real = jnp.issubdtype(jnp.result_type(node), jnp.floating)
            if real or names is not None:
                start[place] = Parameter(("tree", place), node, None, not real)
                used |= {place, *path}
    if unknown := [name for name in names or () if name not in used]:
        raise ValueError(f"params has {unknown[0]!r}, which names nothing in the pytree")
    if not start:
        raise TypeError("method must be a method, or a pytree that holds real arrays to learn")
    return start


def _rebuilt(tree: Tuned, values: dict[str, Tree]) -> Tuned:
    """The method or the pytree, with new values for some of what `_start` found."""
    if _is_method(tree):
        return with_parameters(tree, values)
    nodes = []
    for path, node in _entries(tree):
        place = ".".join(path) or "the parameter"
        if _is_method(node):
            inside = f"{place}:"
            own = {k.removeprefix(inside): v for k, v in values.items() if k.startswith(inside)}
            node = with_parameters(node, own)
        nodes.append(values.get(place, node))
    return jax.tree.unflatten(jax.tree.structure(tree, _is_method), nodes)


def _start(method: Tree, params: Sequence[str]) -> dict[str, Parameter]:
    names = None if params is _DEFAULT else [params] if isinstance(params, str) else list(params)
    if names == []:
        raise ValueError("params must name at least one parameter, such as 'rho'")
    if _is_method(method):
        check_run(method)
        start = {name: find(method, name, "params") for name in names or ["rho"]}
    else:
        start = _in_tree(method, names)
    for name, each in start.items():
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(each.value)]
        if not leaves:
            raise ValueError(
                f"{name} is a plain function, whose parameters tune cannot see; use "
                "jaxals.schedule, or jax.tree_util.Partial(function, parameters)"
            )
        if each.whole:
            raise ValueError(f"{name} is an integer, which has no gradient; use jaxals.sweep")
        positive = (each.interval or "").startswith("(0, inf")
        if not all((np.isfinite(a) & (a > 0 if positive else True)).all() for a in leaves):
            raise ValueError(f"{name} must start {'positive and ' * positive}finite to be tuned")
    return start


def _moved(parameter: Parameter, offsets: Tree, default: bool) -> Tree:
    """A parameter at an unconstrained offset from its start. `default`: the optimiser is ours."""
    low, high = checks.ends(parameter.interval or "(-inf, inf)")

    def moved(start: jax.Array, offsets: jax.Array) -> jax.Array:
        if parameter.path[-2:] == ("method", "c") and default:
            # After k steps rho has grown by c^k, so log c matters on the scale 1/k. As k is not
            # known here, log c moves on a log scale of its own, on either side of 0.
            place = jnp.arcsinh(jnp.log(start) / _GROWTH_UNIT) + offsets
            return jnp.exp(_GROWTH_UNIT * jnp.sinh(place))
        if np.isfinite([low, high]).all():
            inside = jnp.clip((start - low) / (high - low), 0.01, 0.99)
            return low + (high - low) * jax.nn.sigmoid(jax.scipy.special.logit(inside) + offsets)
        if np.isinf([low, high]).all():
            # Adam's steps ignore the parameter's size, so scale the first to a tenth of the start.
            unit = jnp.where(jnp.any(start), jnp.abs(start).max(), 1) / 4
            return start + (unit * jnp.sinh(offsets) if default else offsets)
        end, side = (low, 1) if np.isfinite(low) else (high, -1)
        # A gap of 0 stays 0. That is wanted of a zero weight, but a single number must get away.
        gap = jnp.where((start == end) & (jnp.ndim(start) == 0), 0.01 * side, start - end)
        return end + gap * jnp.exp(offsets)

    return jax.tree.map(moved, parameter.value, offsets)


def _warn_idle(name: str, parameter: Parameter) -> None:
    cause = "the loss does not depend on it, or it starts at a stationary point; try jaxals.sweep"
    if "sampler" in parameter.path:
        cause = (
            "a derivative through a run holds the draws fixed. Use theory.expected_error as the "
            "loss, which is differentiable in the probabilities, or jaxals.sweep"
        )
    checks.warn(f"tune left {name} as it was, because its gradient was exactly 0: {cause}")


def _failure(what: str, step: int, method: Tree, losses: list[float]) -> FloatingPointError:
    error = FloatingPointError(
        f"tune stopped at step {step} on a value that is not finite: {what}. Try a smaller "
        "learning rate or another start; this error's .method holds the last finite parameters."
    )
    error.__dict__.update(method=method, losses=jnp.array(losses))
    return error
