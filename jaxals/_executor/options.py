"""The arguments that `sweep` and `study` share."""

import dataclasses
import os

import jax

from jaxals._backend.tracing import is_transforming
from jaxals._executor import devices
from jaxals._executor.kernel import Job
from jaxals._run import Loop, Record
from jaxals._tools import checks
from jaxals._tools.pytree import Number, Tree


@dataclasses.dataclass
class Options:
    """Checks each of them. `seconds` is `checkpoint_seconds`."""

    key: jax.Array
    steps: int
    seeds: int
    every: int
    until: Number | None
    memory: float
    mesh: jax.sharding.Mesh | None
    checkpoint: str | os.PathLike[str] | None
    seconds: float

    def __post_init__(self) -> None:
        self.key, self.steps = checks.key(self.key), checks.integer("steps", self.steps, least=0)
        self.seeds = checks.integer("seeds", self.seeds)
        self.every = checks.integer("every", self.every)
        self.memory = checks.scalar("memory", self.memory, "(0, inf)")
        self.seconds = checks.scalar("checkpoint_seconds", self.seconds, "[0, inf]")
        if self.until is not None:
            self.until = checks.scalar("until", self.until, "(-inf, inf)")
        if not isinstance(self.mesh, jax.sharding.Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(self.mesh).__name__}")

    def job(self, loop: Loop, record: Record | None, x0: Tree, z0: Tree) -> Job:
        """The job of a run with these options."""
        platform = None if is_transforming() else devices.platform(self.mesh, loop.system)
        every = 1 if record is None else self.every
        return Job(loop, record, self.key, x0, z0, self.until, every, platform)
