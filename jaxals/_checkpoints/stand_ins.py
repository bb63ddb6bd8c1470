"""What a user's code computes, as its traced operations and constants.

Each function is traced by itself, with stand-ins for the sketch and the scores, so that a change
to the library's own code does not change the result.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._backend.in_place import at
from jaxals._run import Iteration, has_own_step
from jaxals._tools.pytree import Tree, is_built_in
from jaxals._tools.user_code import has_user_code, listing
from jaxals.methods import Sketch, _rho
from jaxals.methods._kept import paired
from jaxals.methods._method import Method
from jaxals.methods._remembering import has_memory, recalled
from jaxals.methods._state import Memory, State
from jaxals.sampling import Sampler, Tick
from jaxals.sketches import System


def of_record(record: Tree, system: System, state: State) -> list[Any]:
    """The program of a record, unless it is built in."""
    return (
        listing(lambda f, *given: f(*given), record, system, state) if has_user_code(record) else []
    )


def of_step(method: Iteration, system: System, state: State) -> Iterator[Any]:
    """The programs of whichever of the method, its parts and the family are not built in."""
    if not isinstance(method, Method) or type(method).init is not Method.init:
        yield from listing(lambda m, s: m.init(s, jax.random.key(0)), method, system)
    if not isinstance(method, Method) or has_own_step(method):
        yield from listing(lambda m, *given: m.step(*given)[0], method, system, state)
        return
    if not has_user_code((method, system)):
        return
    tick, sampler = Tick(state.key, state.count, state.laps, state.rho), method.sampler
    drawn = jax.eval_shape(lambda sampler, *given: sampler.draw(*given), sampler, system, tick)
    index = drawn if system.q is None else jax.ShapeDtypeStruct((), jnp.int32)
    for schedule in filter(has_user_code, (method.rho, method.relaxation)):
        yield from listing(_rho.called, schedule, state.count, system, sampler)
    if has_user_code(sampler):
        yield from listing(_sampling, sampler, system, tick, recalled(state.memory))
    if has_memory(sampler):
        yield from listing(_remembering, sampler, system, recalled(state.memory), index)
    if has_user_code(system):
        yield from listing(_sketching, system, index, state)
        yield from [] if system.symmetric else ["unsymmetric"]
    if has_user_code(method.update):
        relaxation = state.rho if callable(method.relaxation) else method.relaxation
        yield from listing(_updating, method.update, system, index, state, relaxation)


def _sampling(sampler: Sampler, system: System, tick: Tick, memory: Memory) -> Tree:
    return sampler.choose(system, sampler.draw(system, tick), _Scores(system, tick.d, memory))


def _remembering(sampler: Sampler, system: System, memory: Memory, index: Tree) -> Tree:
    return sampler.init(system), sampler.remember(system, memory, index)


def _sketching(system: System, index: Tree, state: State) -> Tree:
    drawn = system.draw(state.key) if system.q is None else None
    if is_built_in(type(system)):  # only its draw is the user's
        return drawn
    x, sketch = paired(system, state), system.select(index)
    sketch = system.linearised_sketch(sketch, state.x)
    parts = system.residual(sketch, x), system.gram(sketch), system.move(sketch, x, state.z)
    return drawn, parts, system.apply_B(state.x), system.q or 0, system.one_sided


def _updating(update: Tree, system: System, index: Tree, state: State, relaxation: Tree) -> Tree:
    memory = update.init(system, state.x)
    sketch = _Sketch(system, None, index, state.rho, None, None, relaxation)  # type: ignore[arg-type]
    state = state.replace(memory={name: state.memory[name] for name in memory})
    after = update.step(sketch, state)
    # A built-in `loss` is the library's code, and follows from `without`.
    own = not is_built_in(next(kind for kind in type(update).__mro__ if "loss" in vars(kind)))
    loss = update.loss(sketch, state, state.z) if own else None
    return memory, after.x, after.z, after.memory, loss, dict.fromkeys(update.without, 0)


def _stand_in(tag: int, shape: tuple[int, ...], dtype: Any, *arguments: Tree) -> jax.Array:
    """An array that tells, in a traced program, which operation was given which arguments."""
    total = jnp.full(shape, tag, dtype)
    for argument in jax.tree.leaves(arguments):
        total = total * tag + jnp.sum(argument).real.astype(dtype)
    return total


class _Sketch(Sketch):
    @property
    def key(self) -> jax.Array:
        return jax.random.wrap_key_data(_stand_in(29, (2,), jnp.uint32), impl="threefry2x32")

    @property
    def gram(self) -> jax.Array:
        return _stand_in(31, (self.system.p,) * 2, self.system.b.dtype, self.index)

    @property
    def frequency(self) -> jax.Array:
        return _stand_in(19, (), self.d.dtype, self.index, self.d)

    def entry(self, table: jax.Array) -> jax.Array:
        found = at(table, self.index)
        if not jnp.issubdtype(table.dtype, jnp.inexact):
            return found
        # This divides by 1. Released checkpoints hold a digest of these very operations.
        return found / jnp.where(self.index < 0, 2, 1).astype(table.dtype)

    def with_d(self, d: Tree) -> "_Sketch":
        return self.replace(d=_stand_in(23, (), self.d.dtype, d))

    def residual(self, x: Tree) -> jax.Array:
        return _stand_in(2, (self.system.p,), self.system.b.dtype, x)

    def solve(self, r: Tree, z: Tree = None, least: Tree = 0) -> jax.Array:
        return _stand_in(3, (self.system.p,), self.system.b.dtype, self.d, r, z, least)

    def move(self, x: Tree, u: Tree) -> jax.Array:
        return _stand_in(5, self.system.A.shape[1:], self.system.b.dtype, x, u)

    def apply_G(self, z: Tree) -> jax.Array:
        return _stand_in(7, (self.system.p,), self.system.b.dtype, z)

    def loss(self, r: Tree, z: Tree = None, least: Tree = 0) -> jax.Array:
        return _stand_in(11, (), self.d.dtype, r, z, least)


class _Scores(NamedTuple):
    system: System
    d: jax.Array
    memory: Memory

    def losses(self, indices: Tree = None, tag: int = 13) -> jax.Array:
        count = self.system.q if indices is None else len(jax.tree.leaves(indices)[0])
        return _stand_in(tag, (count or 1,), self.d.dtype, indices)

    def distances(self, indices: Tree = None) -> jax.Array:
        return self.losses(indices, 17)
