"""What a sampling rule supplies to the methods."""

import abc
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxals._backend.in_place import at
from jaxals._tools import draws
from jaxals._tools.pytree import Number, PyTree, Tree, Work
from jaxals.sketches import System


class Tick(NamedTuple):
    """All that a draw may depend on. None of it needs x, so `run` draws many steps at once.

    Attributes:
        root: The key of the run.
        count: The number of this step.
        laps: How often a 32-bit count has wrapped.
        d: 1/rho at this step.
    """

    root: jax.Array
    count: jax.Array  # type: ignore[assignment]
    laps: jax.Array
    d: jax.Array

    @property
    def key(self) -> jax.Array:
        """A key that no other step of the run gets."""
        return jax.random.wrap_key_data(self._words(self.count), impl="threefry2x32")

    @property
    def _update_key(self) -> jax.Array:
        """A key that neither `split` nor `fold_in` makes of `key`: their first counter is 0."""
        return jax.random.wrap_key_data(draws.block(words(self), 2**31, 0), impl="threefry2x32")

    def _words(self, count: jax.Array) -> jax.Array:
        high = (count >> 32).astype(jnp.uint32) if count.dtype.itemsize == 8 else self.laps
        root = draws.words_of(self.root)
        return draws.block(root, high, count.astype(jnp.uint32))


class Scores(Protocol):
    """What an adaptive rule may ask about the iterate. Without indices, about all q sketches."""

    @property
    def memory(self) -> dict[str, jax.Array]:
        """The sampler's own memory, as `init` began it and `remember` last left it."""

    def losses(self, indices: jax.Array | None = None) -> jax.Array:
        """The sketched losses f_i(x, z, rho)."""

    def distances(self, indices: jax.Array | None = None) -> jax.Array:
        """The squared B-distances from x to the solutions of each sketched system."""


class Sampler(PyTree, abc.ABC):
    """A rule that gives each step the index of its sketch.

    To add a rule, subclass this and supply `draw`. A rule that looks at the iterate also supplies
    `choose`, and one that remembers supplies `init` and `remember` too. A subclass is a frozen
    dataclass and a pytree, and `sweep` and `tune` can vary its numeric fields by name.

    Attributes:
        follows_rho: Set it if the draws depend on `tick.d`.
    """

    follows_rho: ClassVar[bool] = False

    @abc.abstractmethod
    def draw(self, system: System, tick: Tick) -> Tree:
        """Returns the index, or whatever `choose` needs, from `tick.key` and `tick.count`."""

    def choose(self, system: System, drawn: Tree, scores: Scores) -> Tree:
        """Turns what was drawn into the index. By default they are the same."""
        return drawn

    def init(self, system: System) -> dict[str, jax.Array]:
        """The arrays with which the rule's memory starts. By default it has none."""
        return {}

    def remember(
        self, system: System, memory: dict[str, jax.Array], index: Tree
    ) -> dict[str, jax.Array]:
        """The memory after a step on this sketch. `choose` reads it as `scores.memory`."""
        return memory

    def check(self, system: System) -> None:
        """Raises ValueError if the rule cannot apply. By default it needs a finite family."""
        if system.q is None:
            raise ValueError(
                f"sampler {type(self).__name__} chooses among a finite list of sketches, but the "
                f"family {type(system).__name__} draws a fresh one at each step; use "
                "sampling.uniform(), or a finite family such as sketches.row_blocks"
            )

    def probabilities(self, system: System, d: jax.Array) -> jax.Array | None:
        """The chance of each index at d = 1/rho, if draws are independent; otherwise None."""
        return None

    def frequency(self, system: System, d: jax.Array, index: jax.Array) -> Number:
        """q times the chance of one index. It is 1 if the rule has no `probabilities`."""
        found = self.probabilities(system, d)
        return 1.0 if found is None else len(found) * at(found, index)

    @property
    def is_unbiased(self) -> bool:
        """Whether every step takes sketch i with a known chance, `frequency` / q, whatever x is."""
        return type(self).probabilities is not Sampler.probabilities and not self.is_adaptive

    @property
    def is_adaptive(self) -> bool:
        """Whether the rule looks at the iterate: whether it has its own `choose`."""
        return type(self).choose is not Sampler.choose

    def step_cost(self, system: System) -> Work:
        """The rows and flops that the rule adds to a step. An adaptive one scores all q."""
        return scoring_cost(system, None) if self.is_adaptive else (0, 0)

    def table_budget(self, system: System) -> int:
        """The bytes that `run` may spend on keeping all q residuals up to date."""
        return 0


def scoring_cost(system: System, count: int | None) -> Work:
    """The residuals and the losses of `count` sketches, or of all, each computed afresh."""
    (rows, flops), count = system.residual_cost(), count or system.q or 1
    return count * rows, count * (flops + 4 * system.p**2)


def length(system: System) -> int:
    """q, for a family that `check` has found finite."""
    assert system.q is not None
    return system.q


def words(tick: Tick) -> jax.Array:
    """The two random words of `tick.key`."""
    return tick._words(tick.count)
