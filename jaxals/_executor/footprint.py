"""What tracing one trajectory shows: its shapes, its cost, and what its functions close over."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxals._backend import jaxprs
from jaxals._executor.kernel import Job, Points
from jaxals._executor.tasks import Cost
from jaxals._tools.pytree import Tree, nbytes
from jaxals.methods._state import State


class Footprint(NamedTuple):
    """The shapes of one state and of one record."""

    state: State
    record: Tree

    @classmethod
    def of(cls, job: Job, points: Points) -> "Footprint":
        """Traces the start of one trajectory, and refuses a record that does not suit `until`."""
        found = cls(*_first.eval_shape(job, {name: each[:1] for name, each in points.items()}))
        if job.until is not None:
            _check_comparable(found.record)
        return found

    def cost(self, job: Job) -> Cost:
        """Estimates, on the high side, what one trajectory takes."""
        ahead, read = (size + 256 for size in job.loop.step_bytes(self.state))
        scratch, looking = _record_cost(job, self.state)
        # Beside the states in and out: the loop's carry, the host's copy, and a chunk's plan.
        held = 8 * nbytes(self.state) + 2**14
        if job.batched:
            held, scratch = held + scratch + job.loop.chunk_length(self.state) * ahead, 0
        # Records are joined, fetched, and turned into deviations in double precision.
        entries = sum(leaf.size for leaf in jax.tree.leaves(self.record))
        return Cost(
            held, scratch, 3 * nbytes(self.record) + 16 * entries, read + looking // job.every
        )


@jax.jit
def _first(job: Job, points: Points) -> Any:
    raw = jax.tree.map(lambda leaf: leaf[0], job.start(points, job.key))
    return raw, _look(job, raw)


@jax.jit
def _look(job: Job, state: State) -> Any:
    recorded = None if job.record is None else job.record(job.loop.system, job.typed(state))
    return jax.tree.map(jnp.asarray, recorded)


def _record_cost(job: Job, state: State) -> tuple[int, int]:
    """Bytes for the temporaries of one record, and the bytes that it reads."""
    program, largest, read = _look.trace(job, state).jaxpr, 0, 0

    def size(variables: Any) -> int:
        return nbytes([v.aval for v in variables if hasattr(v.aval, "dtype")])

    def follows_state(equation: jaxprs.Equation, inputs: list[Any]) -> list[bool]:
        nonlocal largest, read
        if follows := any(flag is True for flag in inputs):
            largest, read = max(largest, size(equation.outvars)), max(read, size(equation.invars))
        return [follows] * len(equation.outvars)

    flags = [False] * len(jax.tree.leaves(job)) + [True] * len(jax.tree.leaves(state))
    jaxprs.walk(program, flags, follows_state, inlined=(), literal=lambda _: False)
    return 2 * largest, read


def _check_comparable(record: Tree) -> None:
    """Refuses a record, given by its shapes, that cannot be compared with a level."""
    if getattr(record, "shape", None) != () or not any(
        jnp.issubdtype(record.dtype, kind) for kind in (jnp.floating, jnp.integer)
    ):
        raise ValueError(
            "until needs a record that returns one real number, such as metrics.error(x); "
            f"got {jax.tree.map(lambda leaf: f'{leaf.dtype}{list(leaf.shape)}', record)}"
        )
