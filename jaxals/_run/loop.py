"""The loop that defines a run: one call of the method's `step` after another."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp

from jaxals._tools import loops
from jaxals._tools.loops import Count
from jaxals._tools.pytree import PyTree, Tree, nbytes, static
from jaxals.methods._kept import refreshed
from jaxals.methods._method import Method, typed_for
from jaxals.methods._state import State
from jaxals.sketches import System

CHUNK_STEPS = 1024
CHUNK_BYTES = 2**24  # reverse mode holds this much of the one chunk that it is working on

Carry = TypeVar("Carry")
X = TypeVar("X")
Record: TypeAlias = Callable[[System, State], Tree]
Look: TypeAlias = Callable[[State], Tree]  # a record, on the loop's system


@runtime_checkable
class Iteration(Protocol):
    """What `run`, `sweep` and `tune` take as a method: a pytree with these two functions."""

    def init(self, system: System, key: jax.Array, *start: Any, **named: Any) -> Tree:
        """The first state."""

    def step(self, system: System, state: Tree) -> tuple[Tree, Tree]:
        """The next state, and anything else."""


def has_own_step(method: Iteration) -> bool:
    """Tells whether a method's steps are other than those that a `Method`'s fields describe."""
    return type(method).step is not Method.step


class Chunk(NamedTuple):
    """Some intervals of `length` steps, with a record after each.

    If `count` is not None, only the first so many steps are taken.
    """

    intervals: int
    length: int
    count: Count  # type: ignore[assignment]

    @property
    def steps(self) -> int:
        """The steps of the whole chunk."""
        return self.intervals * self.length

    @property
    def taken(self) -> int | jax.Array:
        """The steps that are taken."""
        return self.steps if self.count is None else self.count

    def scan(
        self,
        interval: Callable[[Carry, X, jax.Array, Count], tuple[Carry, Tree]],
        carry: Carry,
        xs: X,
    ) -> tuple[Carry, Tree]:
        """Scans interval(carry, its part of xs, the step at which it ends, its count of steps)."""

        def body(carry: Carry, given: tuple[X, jax.Array]) -> tuple[Carry, Tree]:
            part, start = given
            if self.count is None:
                return interval(carry, part, start + self.length, None)
            end = jnp.minimum(start + self.length, self.count)
            return interval(carry, part, end, end - start)

        parts = jax.tree.map(lambda a: a.reshape(self.intervals, self.length, *a.shape[1:]), xs)
        starts = jnp.arange(0, self.steps, self.length, dtype=jnp.int32)
        return loops.scan(body, carry, (parts, starts), loops.parts(self.count, self.length))


class Loop(PyTree):
    """Any method on a system. Each shortcut is a subclass that takes the same steps sooner.

    Attributes:
        name: What `explain` calls it.
        code: The `fingerprint` of a user's code in the run, so that `jit` sees when it changes.
    """

    name: ClassVar[str] = "scan"

    method: Iteration
    system: System
    code: Hashable = static(default=None, kw_only=True)

    @classmethod
    def of(cls, method: Any, system: System) -> "Loop":
        """The loop, with any table that it needs."""
        return cls(method, system)

    def on(self, system: System) -> "Loop":
        """The same loop on another system of the same structure."""
        return self.of(self.method, system.with_tables()).replace(code=self.code)

    def begun(self, state: State) -> State:
        """The state as the loop carries it."""
        if not isinstance(self.method, Method) or has_own_step(self.method):
            return state
        state = typed_for(self.method, self.system, state)
        # The state may have come from other data, so a kept residual is marked as due.
        return refreshed(self.system, state.replace(x=state.x), 0)

    def step_bytes(self, state: State) -> tuple[int, int]:
        """What a chunk holds for each step, and what a step reads: a rough measure of its time."""
        return nbytes(state), nbytes(state)

    def chunk_length(self, state: State, differentiable: bool = False) -> int:
        """The most steps in a chunk, or in one that reverse mode may pass through."""
        return max(4, min(CHUNK_STEPS, CHUNK_BYTES // max(1, nbytes(state))))

    def chunk(self, state: State, chunk: Chunk, look: Look) -> tuple[State, Tree]:
        """The state after a chunk, and its records."""

        def step(state: State, _: jax.Array) -> tuple[State, None]:
            result = self.method.step(self.system, state)
            if type(result) is not tuple or len(result) != 2:
                raise TypeError(f"step must return (state, info), got {type(result).__name__}")
            return result[0], None

        def interval(state: State, steps: jax.Array, _: jax.Array, count: Count) -> Tree:
            state = loops.scan(step, state, steps, count)[0]
            return state, look(state)

        return chunk.scan(interval, state, jnp.arange(chunk.steps))
