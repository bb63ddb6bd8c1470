"""What a study has found so far: the results of each of its batches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxals._executor.partial_results import PartialResults
from jaxals._executor.tasks import Extent, Task
from jaxals._tools.pytree import Tree, like


class Row(NamedTuple):
    """The leaves of one run's records, its seconds, and the leaves of its state; or many runs'."""

    values: list[np.ndarray]
    seconds: np.ndarray
    state: list[np.ndarray]


@dataclasses.dataclass(eq=False)
class Outcome:
    """Runs that went together: their places in the flattened result, digests and results."""

    numbers: list[int]
    marks: list[str]
    results: PartialResults

    def rows(self) -> Row:
        """The results, with a first axis for the runs."""
        found = self.results
        assert found.seconds is not None
        final, pending = jax.tree.leaves(found.final), jax.tree.leaves(found.pending)
        states = [leaf[:, 0] for leaf in pending] or [leaf[0] for leaf in final]
        return Row([leaf[0] for leaf in found.values], found.seconds, states)


class Outcomes:
    """For each run that is in a batch, that batch's outcome and the run's row there."""

    def __init__(self, count: int, steps: int, every: int) -> None:
        self.count, self.steps, self.every = count, steps, every
        self.places: dict[int, tuple[Outcome, int]] = {}

    def enter(self, outcome: Outcome) -> None:
        """Takes note of a batch."""
        self.places.update({number: (outcome, row) for row, number in enumerate(outcome.numbers)})

    def done(self, number: int) -> int | None:
        """The steps that a run has taken, or None if it has not begun."""
        last = self.places[number][0].results.last if number in self.places else None
        return last and last.steps.stop

    def differs(self, number: int, mark: str) -> bool:
        """Whether a run has begun with another digest."""
        if self.done(number) is None:
            return False
        outcome, row = self.places[number]
        return outcome.marks[row] != mark

    def rows(self, numbers: list[int]) -> list[Row]:
        """The results of runs that have begun."""
        places = [self.places[number] for number in numbers]
        whole = {outcome: outcome.rows() for outcome in dict(places)}
        return [jax.tree.map(lambda a, k=k: a[k], whole[outcome]) for outcome, k in places]

    def share(self) -> float:
        """The fraction of the study that is done."""
        taken = [steps for steps in map(self.done, self.places) if steps is not None]
        return (sum(taken) / self.steps if self.steps else len(taken)) / self.count

    def settle(self) -> None:
        """Completes an entry that was interrupted."""
        for outcome in dict(self.places.values()):
            outcome.results.settle()

    def saved(self) -> tuple[dict[str, Any], dict[str, Tree]]:
        """The fields of a checkpoint's header, and its arrays."""
        steps = {o: o.results.last.steps.stop for o, _ in self.places.values() if o.results.last}
        # A run that was resumed in another batch is in both. The one that is further comes last.
        begun = sorted(steps, key=steps.__getitem__)
        runs = [{"numbers": o.numbers, "marks": o.marks, "steps": steps[o]} for o in begun]
        return {"runs": runs}, {"batches": [list(outcome.rows()) for outcome in begun]}

    def restore(self, header: dict[str, Any], content: dict[str, Tree]) -> None:
        """Takes in what `saved` gave."""
        for runs, rows in zip(header["runs"], content["batches"], strict=True):
            results = self.resumed(Row(*rows), runs["steps"], rows[2], self.every)
            self.enter(Outcome(runs["numbers"], runs["marks"], results))

    def resumed(self, rows: Row, done: int, state: Tree, every: int) -> PartialResults:
        """The results of runs that have taken so many steps. `state` has a state's structure."""
        count, states = len(rows.seconds), like(state, rows.state)
        return PartialResults(
            *(Extent(1, count, self.steps), every, [leaf[None] for leaf in rows.values], [], []),
            final=jax.tree.map(lambda leaf: leaf[None].copy(), states),
            pending=jax.tree.map(lambda leaf: leaf[:, None], states),
            last=Task(range(1), range(count), range(done)),
            seconds=rows.seconds,
        )
