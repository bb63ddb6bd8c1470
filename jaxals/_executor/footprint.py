"""What tracing one trajectory shows: its shapes, and the bytes that it needs."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxals._backend import jaxprs
from jaxals._executor.kernel import Job, Points, family_fields
from jaxals._executor.tasks import Cost
from jaxals._run import driver
from jaxals._tools.pytree import Tree, nbytes
from jaxals.methods._state import State

_REAL = jnp.floating, jnp.integer


class Footprint(NamedTuple):
    """The shapes of one state and of one record, and an estimate of the cost on the high side."""

    state: State
    record: Tree
    cost: Cost

    @classmethod
    def of(cls, job: Job, points: Points) -> Self:
        """Traces the start of one trajectory, and refuses a record that does not suit `until`."""
        point = {name: values[0] for name, values in points.items()}
        state = _first.eval_shape(job, point, job.key)
        traced = driver.recorded.trace(job.loop, job.record, state)
        record = traced.out_info
        kind = record.dtype if getattr(record, "shape", None) == () else bool
        if job.until is not None and not any(jnp.issubdtype(kind, real) for real in _REAL):
            raise ValueError(
                "until needs a record that returns one real number, such as metrics.error(x); "
                f"got {in_words(record)}"
            )
        ahead, read = (size + 256 for size in job.loop.step_bytes(state))
        scratch, looking = _record_bytes(traced.jaxpr, len(jax.tree.leaves(state)))
        if family_fields(points):
            scratch += nbytes(job.loop)
        # Beside the states in and out: the loop's carry, the host's copy, and a chunk's plan.
        held = 8 * nbytes(state) + 2**14
        if job.batched:
            held, scratch = held + scratch + job.loop.chunk_length(state) * ahead, 0
        # Records are joined, fetched, and turned into deviations in double precision.
        recorded = 3 * nbytes(record) + 16 * sum(leaf.size for leaf in jax.tree.leaves(record))
        return cls(state, record, Cost(held, scratch, recorded, read + looking // job.every))


_first = jax.jit(Job.first)


def in_words(shapes: Tree) -> Tree:
    """Each leaf's type and shape as text, for a message."""
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", shapes)


def _record_bytes(program: jaxprs.ClosedJaxpr, count: int) -> tuple[int, int]:
    """A record's temporaries, and what it reads. Its last `count` inputs are the state."""
    largest, read = 0, 0

    def follows_state(equation: jaxprs.Equation, inputs: list[bool | None]) -> list[bool]:
        nonlocal largest, read
        if follows := any(flag is True for flag in inputs):
            largest = max(largest, nbytes([v.aval for v in equation.outvars]))
            read = max(read, nbytes([v.aval for v in equation.invars]))
        return [follows] * len(equation.outvars)

    flags = [False] * (len(program.in_avals) - count) + [True] * count
    jaxprs.walk(program, flags, follows_state, inlined=(), literal=lambda _: False)
    return 2 * largest, read
