"""A step reduced to a few numbers, for an update that only combines x with one more vector g:

    x+ = x + alpha g - B^-1 A'S u,    g+ = decay g - B^-1 A'S v.

Given r at x and S'A g, the numbers alpha, decay, u and v follow without either vector.

The update is traced on real arrays, so whatever it asks about them gets a true answer. Its jaxpr is
then evaluated with each vector written as such a combination. An operation that has no meaning for
a combination, such as a comparison or a sum of entries, ends the attempt, and is its reason.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxals._backend import jaxprs
from jaxals._tools.pytree import Number
from jaxals.methods._sketch import Pair, Point, Sketch, sketch_at
from jaxals.methods._state import Iterate, Memory
from jaxals.methods._step import Plan, Stepper

_RESIDUAL, _MOVE = "sketch.residual", "sketch.move"
_COPIES = ("convert_element_type", "copy", "pvary")


class Irreducible(Exception):
    """The step does not have this form. The message says why."""


class Small(NamedTuple):
    """An iterate without x and g."""

    z: jax.Array
    memory: Memory


class Move(NamedTuple):
    """The numbers of one step. A `decay` of None is exactly 1, whatever the step is given."""

    alpha: jax.Array
    decay: jax.Array | None
    u: jax.Array
    v: jax.Array


@dataclasses.dataclass(frozen=True)
class _Combination:
    """of_x x + of_g g - B^-1 A'S u. What is known while tracing stays a Python number."""

    of_x: Number = 0
    of_g: Number = 0
    u: Number = 0

    def __add__(self, other: Self) -> "_Combination":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Combination(*(b if _is(0, a) else a if _is(0, b) else a + b for a, b in pairs))

    def map(self, scale: Callable[[Number], Number]) -> "_Combination":
        """The vector, multiplied or divided by a number."""
        return _Combination(*(0 if _is(0, a) else scale(a) for a in vars(self).values()))


def _is(number: int, value: object) -> bool:
    return isinstance(value, int | float) and value == number


class _Unread(Sketch):
    """A sketch whose products with vectors appear in a jaxpr as placeholders."""

    _: dataclasses.KW_ONLY
    _like_r: jax.Array
    _calls: list[str]

    def residual(self, x: ArrayLike) -> jax.Array:
        self._calls.append(_RESIDUAL)
        r = jaxprs.placeholder(_RESIDUAL, self._like_r, self._point(x).x)
        return self._problem.reachable(r)

    def move(self, x: ArrayLike, u: ArrayLike) -> jax.Array:
        self._calls.append(_MOVE)
        return jaxprs.placeholder(_MOVE, self._trail[0].x, self._point(x).x, self._relaxed(u))

    def _point(self, x: ArrayLike) -> Point:
        return Point(self._vector(x), None, None)

    def _step_to(self, after: jax.Array) -> Pair:
        return self._trail[0].x - after

    def _final_pair(self, x: jax.Array) -> Pair:
        return x


def reduced_step(
    stepper: Stepper, name: str | None, small: Small, plan: Plan, r: jax.Array, by_g: jax.Array
) -> tuple[Small, Move]:
    """The step's numbers, from r and S'A g. `name` is that of g in the memory, if there is a g."""
    system, calls, prepared = stepper.system, list[str](), plan.prepared
    assert prepared is not None and prepared.problem is not None
    problem, z = prepared.problem, small.z

    def step(x: jax.Array, g: jax.Array) -> tuple[Small, jax.Array, jax.Array]:
        state = stepper.state(Iterate(x, z, small.memory | ({name: g} if name else {})), plan.clock)
        whole = sketch_at(system, stepper.sampler, prepared, state)
        after = stepper.update.step(_Unread(**vars(whole), _like_r=r, _calls=calls), state)
        memory = dict(after.memory)
        return Small(after.z, memory), after.x, memory.pop(name) if name else g

    def apply(equation: jaxprs.Equation, inputs: list[Any]) -> list[Any]:
        operation = jaxprs.name_of(equation)
        if operation not in (_RESIDUAL, _MOVE):
            return _applied(equation, inputs)
        calls.remove(operation)
        if operation == _MOVE:
            return [_as_combination(inputs[0]) + _Combination(u=inputs[1])]
        of_g, u = _parts(inputs[0], of_x=1)
        found = r if _is(0, of_g) else r + of_g * by_g
        return [found if _is(0, u) else found - jnp.dot(problem.M.astype(r.dtype), u)]

    vector = jax.typeof(r).update(shape=system.A.shape[1:])
    try:
        program, shapes = jax.make_jaxpr(step, return_shape=True)(vector, vector)
    except Exception as error:  # a true fault of the update recurs in the plain step
        raise Irreducible("the update differentiates the sketch, or passes it to JAX") from error
    if program.effects:
        raise Irreducible("the update has a side effect, such as printing")
    results = jaxprs.walk(program, [_Combination(of_x=1), _Combination(of_g=1)], apply)
    small, x, g = jax.tree.unflatten(jax.tree.structure(shapes), results)
    if calls or any(isinstance(leaf, _Combination) for leaf in jax.tree.leaves(small)):
        raise Irreducible("the update keeps a further vector, or uses the sketch inside a loop")
    (alpha, u), (decay, v) = _parts(x, of_x=1), _parts(g, of_x=0)
    array = functools.partial(jnp.asarray, dtype=r.dtype)
    u, v = (jnp.broadcast_to(array(each), r.shape) for each in (u, v))
    return small, Move(array(alpha), None if _is(1, decay) else array(decay), u, v)


def _applied(equation: jaxprs.Equation, inputs: list[Any]) -> list[Any]:
    """One operation of the update, on arrays or on combinations."""
    operation, vectors = equation.primitive.name, [isinstance(a, _Combination) for a in inputs]
    if not any(vectors):
        return jaxprs.bind(equation, inputs)
    if operation in _COPIES and jaxprs.keeps_type(equation):
        return inputs
    if operation == "neg":
        return [inputs[0].map(lambda a: -a)]
    if operation in ("add", "sub") and all(vectors):
        first, second = inputs
        return [first + (second if operation == "add" else second.map(lambda a: -a))]
    if (operation, vectors) in (
        ("mul", [False, True]),
        ("mul", [True, False]),
        ("div", [True, False]),
    ):
        vector, factor = inputs if vectors[0] else inputs[::-1]
        if jnp.size(factor) == 1:
            number = jnp.reshape(factor, ()) if isinstance(factor, jax.Array) else _number(factor)
            return [vector.map(lambda a: a * number if operation == "mul" else _over(a, number))]
    raise Irreducible(f"the step applies `{operation}` to x, or to a vector in its memory")


def _over(a: Number, b: Number) -> Number:
    return jnp.divide(a, b) if _is(0, b) else a / b


def _number(literal: Any) -> Number:
    return np.asarray(literal).item()


def _as_combination(vector: object) -> _Combination:
    if not isinstance(vector, _Combination):
        raise Irreducible("the step makes a vector of its own")
    return vector


def _parts(vector: object, of_x: int) -> tuple[Number, Number]:
    """A vector's share of g, and its u. It must hold x exactly `of_x` times."""
    combination = _as_combination(vector)
    if not _is(of_x, combination.of_x):
        raise Irreducible("the step scales x, or adds it to a vector in its memory")
    return combination.of_g, combination.u
