"""What an update supplies."""

import abc
from typing import ClassVar

import jax

from jaxals._tools.pytree import PyTree, Tree, Work, name_of
from jaxals.methods._choices import Choices
from jaxals.methods._sketch import Sketch
from jaxals.methods._state import State
from jaxals.sketches import System


class Update(PyTree, abc.ABC):
    """How one sketch changes the state. Subclass this, supply `step`, and call `from_update`.

    A subclass is a frozen dataclass and a pytree. `sweep` and `tune` can vary each numeric field by
    name, within its range if it declares one:

        beta: float = dataclasses.field(default=0.5, metadata={"range": "[0, 1]"})

    Attributes:
        without: What has no meaning for this update, of "rho", "c", "z", "relaxation", "momentum"
            and "bounds".
        solves_least_squares: Whether the limit on rows minimises |Ax - b|, so that `lstsq` runs the
            update on rows and not on columns.
        regularises: Whether the limit on rows minimises |x - x0|^2 + rho |Ax - b|^2.
        outside_theory: Why the paper's theorems do not apply; None for its own updates.
    """

    without: ClassVar[tuple[str, ...]] = ()
    solves_least_squares: ClassVar[bool] = False
    regularises: ClassVar[bool] = False
    outside_theory: ClassVar[str | None] = "has an update other than the paper's SP, PS and ALS"

    def check(self, method: Choices, system: System) -> None:
        """Raises ValueError if the update cannot apply to this system, or under this method."""

    def init(self, system: System, x: jax.Array) -> dict[str, Tree]:
        """The arrays with which `state.memory` starts, given the first x. By default, none."""
        return {}

    @abc.abstractmethod
    def step(self, sketch: Sketch, state: State) -> State:
        """The state with its new `x`, `z` and `memory`. The library advances `rho` and `count`."""

    def step_cost(self, system: System) -> Work:
        """The rows and flops that the update adds to `system.step_cost()`. By default, none."""
        return 0, 0

    def loss(self, sketch: Sketch, state: State, r: jax.Array) -> jax.Array:
        """What greedy rules rank a sketch by, given r at `state.x`. By default, the paper's f_S."""
        return sketch.loss(r, None if "z" in self.without else state.z)


NAMED: dict[str, Update] = {}


def named(kind: type[Update]) -> type[Update]:
    """Lets a `Method` find an update that has no fields from its name alone."""
    NAMED[name_of(kind())] = kind()
    return kind
