"""What a study has found so far: in memory, in a checkpoint, and as a result."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals import _archive
from jaxals._study.batches import stack
from jaxals._study.structures import structure
from jaxals._sweep.checkpoint import Checkpoint
from jaxals._sweep.execution import typed
from jaxals._tools.pytree import Tree
from jaxals.methods._state import State


class Reached(NamedTuple):
    """The steps that a batch has taken, and the leaves of its states there."""

    steps: int
    states: list[np.ndarray]


@dataclasses.dataclass(eq=False)
class Batch:
    """Runs that went together. Every array has a row for each, and holds keys as their words.

    Attributes:
        numbers: Their places in the flattened result.
        marks: A digest of what each is made of, if anything needs it.
        values: The leaves of their records.
        seconds: The time that each had taken at each record, and last at the present step.
        reached: How far they are. It is set last, so an interruption leaves them consistent.
    """

    numbers: list[int]
    marks: list[str]
    values: list[np.ndarray]
    seconds: np.ndarray
    reached: Reached


@dataclasses.dataclass
class Outcomes:
    """For each run that has begun, its batch and its row there."""

    count: int
    steps: int
    places: dict[int, tuple[Batch, int]] = dataclasses.field(default_factory=dict)
    unsaved: bool = False

    def enter(self, batch: Batch) -> None:
        """Takes note of a batch that has moved on."""
        self.unsaved = True
        self.places.update({number: (batch, row) for row, number in enumerate(batch.numbers)})

    def done(self, number: int) -> int | None:
        """The steps that a run has taken, or None if it has not begun."""
        return self.places[number][0].reached.steps if number in self.places else None

    def share(self) -> float:
        """The fraction of the study that is done."""
        taken = sum(batch.reached.steps for batch, _ in self.places.values())
        return (taken / self.steps if self.steps else len(self.places)) / self.count

    def rows(self, number: int) -> tuple[list[np.ndarray], np.ndarray, list[np.ndarray]]:
        """One run's records, seconds and state."""
        batch, row = self.places[number]
        values, states = ([a[row] for a in part] for part in (batch.values, batch.reached.states))
        return values, batch.seconds[row], states

    def write(self, checkpoint: Checkpoint) -> None:
        """Saves the batches, if they have changed."""
        if not self.unsaved:
            return
        # A run that was resumed in another batch is in both. The one that is further comes last.
        batches = sorted(
            dict.fromkeys(batch for batch, _ in self.places.values()), key=lambda b: b.reached.steps
        )
        runs = [{"numbers": b.numbers, "marks": b.marks, "steps": b.reached.steps} for b in batches]
        header = checkpoint.header | {"kind": "checkpoint", "done": self.share(), "runs": runs}
        arrays = [[b.values, b.seconds, b.reached.states] for b in batches]
        _archive.write(checkpoint.path, header, {"batches": arrays})
        self.unsaved = False

    def read(self, checkpoint: Checkpoint) -> None:
        """Takes in what the checkpoint holds, if it exists."""
        if (found := checkpoint.found()) is None:
            return
        checkpoint.refuse(found, [] if "runs" in found else ["setup"])
        header, content = _archive.read(checkpoint.path)
        with _archive.reading(checkpoint.path):
            for runs, (values, seconds, states) in zip(
                header["runs"], content["batches"], strict=True
            ):
                reached = Reached(runs["steps"], states)
                self.enter(Batch(runs["numbers"], runs["marks"], values, seconds, reached))
        self.unsaved = False


def gathered(leaves: list[list[np.ndarray]], shapes: list[Tree], grid: tuple[int, ...]) -> Tree:
    """One tree with the axes `grid` in front, from each run's leaves and the shapes of its tree.

    Of states that differ in structure, the fields that are alike are kept.
    """
    kinds = {id(each): each for each in shapes}
    if len({structure(each) for each in kinds.values()}) == 1:
        columns = [stack(*column) for column in zip(*leaves, strict=True)]
        tree = jax.tree.unflatten(jax.tree.structure(shapes[0]), columns)
        return jax.tree.map(lambda a, like: _typed(a, like, grid), tree, shapes[0])
    if not all(isinstance(each, State) for each in kinds.values()):
        return None
    # With positions for leaves, a field tells where its arrays are in a run's list.
    places = {
        known: jax.tree.unflatten(jax.tree.structure(each), range(len(jax.tree.leaves(each))))
        for known, each in kinds.items()
    }

    def part(take: Any) -> Tree:
        own = {known: (jax.tree.leaves(take(places[known])), take(kinds[known])) for known in kinds}
        rows = [
            [row[k] for k in own[id(each)][0]] for row, each in zip(leaves, shapes, strict=True)
        ]
        return gathered(rows, [own[id(each)][1] for each in shapes], grid)

    names = [field.name for field in dataclasses.fields(State) if field.name != "memory"]
    common = sorted(set.intersection(*(set(each.memory) for each in kinds.values())))
    memory = {name: part(lambda state, name=name: state.memory[name]) for name in common}
    fields = {name: part(lambda state, name=name: getattr(state, name)) for name in names}
    return State(**fields, memory=memory)


def _typed(array: np.ndarray, like: Any, grid: tuple[int, ...]) -> jax.Array:
    return jax.device_put(typed(array.reshape(grid + array.shape[1:]), like))
