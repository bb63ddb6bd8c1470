"""Checkpoints whose header has a "fingerprint" in place of an "identity".

Its digests of the method and the record hash the traced code of the release that wrote them, so
they cannot be computed again. The header's settings say what the built-in parts were. Whatever
they leave open is decided by running some of the finished work again.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._checkpoints.identity import METHOD, digest, of_start
from jaxals._executor.execution import Batch, Plan, execute
from jaxals._executor.footprint import Footprint
from jaxals._executor.kernel import Job, Points
from jaxals._executor.partial_results import PartialResults
from jaxals._executor.tasks import Extent
from jaxals._tools.pytree import Tree, children
from jaxals._tools.user_code import has_user_code
from jaxals.sketches import System
from jaxals.sketches._general import Formed
from jaxals.sketches._rows import Rows

_DOUBLE = ("float64", "complex128")


class Older(NamedTuple):
    """A sweep, to be compared with such a checkpoint."""

    job: Job
    axes: dict[str, Any]
    points: Points
    settings: dict[str, Any]
    footprint: Footprint
    memory: float

    def repeat(self, point: int, seeds: range, steps: int, keep: str = "all") -> PartialResults:
        """Runs a part of the sweep by itself, for one grid point."""
        job, whole = self.job, Extent(1, len(seeds), steps)
        one = {name: values[point : point + 1] for name, values in self.points.items()}
        found = PartialResults.empty(whole, job.every, self.footprint, keep)
        plan = Plan.of(job, self.footprint, whole, None, self.memory)
        execute(Batch([job], seeds, one), plan, found)
        return found

    def differences(self, header: dict[str, Any]) -> list[str]:
        """The arguments that the header alone shows to differ."""
        marks, then = header.get("fingerprint", {}), header["settings"]
        ours = {name: self.settings[name] for name in ("steps", "seeds", "every", "keep")}
        ours |= of_start(self.job, self.axes)
        changed = [name for name in ours if ours[name] != marks.get(name)]
        if self._data_differ(header) and not self._may_round_differently():
            changed.insert(0, "data")
        apart = {name for name in then | self.settings if then.get(name) != self.settings.get(name)}
        if apart - {*ours, "record", "key.generator", "sampler.memory"}:
            changed.append(METHOD)
        return changed + ["record"] * ("record" in apart)

    def unrepeated(self, header: dict[str, Any], saved: PartialResults) -> list[str]:
        """What may differ, if running saved work again gives other numbers."""
        last, whole, every, loop = saved.last, saved.whole, saved.every, self.job.loop
        assert last is not None
        suspects = ["data"] * self._data_differ(header)
        suspects += [METHOD] * has_user_code((loop.method, loop.system))
        # `jax_threefry_partitionable` changes fresh sketches. A record would show that by itself.
        suspects += ["random draws"] * (loop.system.q is None and self.job.record is None)
        # A wrong record shows at once; other code, or other data, may show at any step.
        most = whole.steps if suspects else every
        # If the data's digest differs, runs must agree to 8 digits in place of 4. Fresh sketches
        # cannot: they are drawn in single precision.
        strict = "data" in suspects and loop.system.q is not None
        near = functools.partial(_near, strict=strict and self.settings["dtype"] in _DOUBLE)
        agree = True

        def same_run(a: Tree, b: Tree) -> bool:
            return near(a.x[0, 0], b.x[0, 0]) and near(a.rho[0, 0], b.rho[0, 0])

        # At the first grid point, the records from `first` to `steps` come from just `seeds` seeds.
        seeds, steps, first = last.seeds.stop, last.steps.stop, 0
        if last.points.start:
            seeds, steps = whole.seeds, whole.steps
        elif last.seeds.start and saved.final is not None:
            steps = whole.steps
        elif last.seeds.start and min(most, whole.steps) // every > steps // every:
            seeds, steps, first = last.seeds.start, whole.steps, steps // every + 1
        if self.job.record is not None:
            some = range(seeds if saved.final is None else 1)
            again = self.repeat(0, some, min(steps, most), self.settings["keep"])
            kept = [a[0] for a in saved.means] + [a[0, 0] for a in saved.values]
            found = [a[0] for a in again.means] + [a[0, 0] for a in again.values]
            pairs = zip(kept, found, strict=True)
            agree = all(near(a[first : len(b)], b[first:]) for a, b in pairs)
        if suspects and saved.pending is not None:
            again = self.repeat(last.points.start, last.seeds[:1], last.steps.stop)
            agree &= same_run(saved.pending, again.final)
        if suspects and saved.final is not None and steps == whole.steps:
            agree &= same_run(saved.final, self.repeat(0, range(1), steps).final)
        return [] if agree else [" or ".join([*suspects, *["record"] * bool(self.job.record)])]

    def _data_differ(self, header: dict[str, Any]) -> bool:
        found = digest(*_leaves(self.job.loop.system, outermost=True))
        return found != header.get("fingerprint", {}).get("data")

    def _may_round_differently(self) -> bool:
        """Whether the data's digest takes in computed numbers, which vary with the CPU and JAX."""
        fields = dataclasses.fields(self.job.loop.system)  # type: ignore[arg-type]
        derived = {field.name for field in fields if field.metadata.get("derived")}
        return bool(derived - {"sketch_tables", "nonzero_rows"})


def _leaves(node: Tree, outermost: bool = False) -> list[Any]:
    """The leaves that a system had in that release."""
    if not isinstance(node, System):
        return jax.tree.leaves(node)
    dropped = {"sketch_tables"} if outermost else set()
    dropped |= {"S"} if isinstance(node, Formed) else set() if has_user_code(node) else {"cov"}
    leaves = [a for name, v in children(node).items() if name not in dropped for a in _leaves(v)]
    if isinstance(node, Rows):
        leaves[-1] = jnp.where(node.nonzero_rows, node.b, 0)
    return leaves


def _near(a: np.ndarray, b: np.ndarray, strict: bool) -> bool:
    """Equal to 4 digits, or to 8 if `strict`."""
    if a.dtype.kind not in "fc":
        return np.array_equal(a, b)
    size = np.abs(a[np.isfinite(a)]).max(initial=0)
    share = 1e-8 if strict and a.dtype.name in _DOUBLE else 1e-4
    return np.allclose(a, b, rtol=0, atol=share * size, equal_nan=True)
