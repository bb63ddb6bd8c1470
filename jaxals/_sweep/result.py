"""What a sweep returns."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._sweep.settings import plain
from jaxals._tools.pytree import PyTree, static
from jaxals.methods._state import State


def averaged_type(dtype: Any) -> Any:
    """The type of a mean of such values. JAX's own choice for 32-bit integers is float32."""
    return dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)


class SweepResult(PyTree):
    """The records of a sweep.

    Attributes:
        values: What `record` returned, each leaf of shape (*grid, seeds, records, ...). None
            without `record`, or with keep="moments".
        final: The last states, each field of shape (*grid, seeds, ...). None with keep="moments".
        steps: The step number of each record.
        seeds: The number of seeds.
    """

    values: Any
    final: State | None
    steps: Any
    seeds: int = static()
    _names: tuple[str, ...] = static()
    _axes: tuple[Any, ...]
    _moments: tuple[Any, Any] | None  # the mean and the variance
    # The settings that may be traced are leaves. The rest, and the versions, are JSON.
    _numbers: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    _labels: str = static(default='{"settings": {}, "versions": {}}', repr=False)

    @property
    def settings(self) -> dict[str, Any]:
        """What made this result, as plain values: the method, the family, the key and so on."""
        numbers = {name: plain(value) for name, value in self._numbers.items()}
        return dict(sorted((json.loads(self._labels)["settings"] | numbers).items()))

    @property
    def grid(self) -> dict[str, Any]:
        """The values of each swept parameter, in the order of the axes."""
        return dict(zip(self._names, self._axes, strict=True))

    def mean(self) -> Any:
        """The mean over seeds, of shape (*grid, records, ...)."""
        return self._over_seeds(jnp.mean) if self._moments is None else self._moments[0]

    def variance(self) -> Any:
        """The unbiased variance over seeds."""
        if self.seeds < 2:
            raise ValueError(
                "a variance or a standard error needs at least 2 seeds, but there is 1"
            )
        if self._moments is None:
            return self._over_seeds(lambda leaf, axis: jnp.var(leaf, axis, ddof=1))
        return self._moments[1]

    def stderr(self) -> Any:
        """The standard error of `mean`."""
        return jax.tree.map(lambda variance: jnp.sqrt(variance / self.seeds), self.variance())

    def quantile(self, q: Any) -> Any:
        """The q-quantile over seeds. Several q give a new first axis."""
        if self._moments is not None:
            raise ValueError("quantiles need every seed's values; sweep with keep='all'")
        q = jnp.asarray(q, float)
        if not isinstance(q, jax.core.Tracer) and not ((q >= 0) & (q <= 1)).all():
            raise ValueError(f"q must lie in [0, 1], got {q}")
        return self._over_seeds(lambda leaf, axis: jnp.quantile(leaf, q, axis))

    def _over_seeds(self, reduce: Callable[[Any, int], Any]) -> Any:
        if self.values is None:
            raise ValueError("this sweep recorded nothing; give it record=, such as a metric")
        # Counted from `steps`, the axis stays right for a result that `vmap` has stacked.
        axis = len(self._names) + jnp.ndim(self.steps) - 1
        return jax.tree.map(
            lambda leaf: reduce(leaf.astype(averaged_type(leaf.dtype)), axis), self.values
        )


def axis_numbers(result: SweepResult) -> dict[str, np.ndarray]:
    """A number for each point on each axis: its value, or its position if the value is an array."""
    grid = result.grid.items()
    return {name: np.asarray(v) if np.ndim(v) == 1 else np.arange(len(v)) for name, v in grid}
