"""The options that `sweep` and `study` share."""

import os
from pathlib import Path
from typing import NamedTuple

import jax

from jaxals._tools import checks, files
from jaxals._tools.pytree import Number


class Options(NamedTuple):
    """The checked options. `path` and `seconds` are those of the checkpoint."""

    until: Number | None
    budget: float
    mesh: jax.sharding.Mesh | None
    path: Path | None
    seconds: float
    shortcuts: bool


def checked_options(
    until: Number | None,
    memory: int,
    mesh: jax.sharding.Mesh | None,
    checkpoint: str | os.PathLike[str] | None,
    checkpoint_seconds: float,
    shortcuts: bool,
) -> Options:
    """Refuses an option that is out of range or of the wrong type."""
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    return Options(
        None if until is None else checks.scalar("until", until, "(-inf, inf)"),
        checks.scalar("memory", memory, "(0, inf)"),
        mesh,
        None if checkpoint is None else files.as_path(checkpoint, "checkpoint"),
        checks.scalar("checkpoint_seconds", checkpoint_seconds, "[0, inf]"),
        shortcuts,
    )
