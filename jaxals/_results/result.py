"""What a sweep or a study returns."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxals._backend.tracing import is_traced, own_settings
from jaxals._results import axes, crossings, labelled_arrays
from jaxals._results.settings import plain
from jaxals._results.summary import Summary, summarised
from jaxals._tools import checks
from jaxals._tools.pytree import PyTree, Tree, on_the_host, static
from jaxals.methods._state import State

if TYPE_CHECKING:
    import xarray

Select = Callable[[Tree], Tree] | None


def check_unit(name: str, unit: str) -> None:
    """Refuses what is not a unit of cost."""
    if unit not in (units := ("steps", "passes", "flops", "seconds")):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, units))}, got {unit!r}")


def averaged_type(dtype: Any) -> Any:
    """The type of a mean of such values. JAX's own choice for 32-bit integers is float32."""
    return dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)


class SweepResult(PyTree):
    """The records of a sweep or a study.

    Attributes:
        values: What `record` returned, each leaf of shape (*grid, seeds, records, ...). None
            without `record`, or with keep="moments".
        final: The last states, each field of shape (*grid, seeds, ...). None with keep="moments".
            In a study, a field whose shape differs between runs is None.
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
    # A step's passes and flops, of shape (*grid, seeds or 1), and the seconds up to each record.
    _costs: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    # Text cannot be a leaf, so an axis of labels holds their positions, and they are here.
    _texts: tuple[tuple[str, tuple[str, ...]], ...] = static(default=())

    @property
    def settings(self) -> dict[str, Any]:
        """What made this result, as plain values: the method, the family, the key and so on."""
        numbers = {name: plain(value) for name, value in self._numbers.items()}
        return dict(sorted((json.loads(self._labels)["settings"] | numbers).items()))

    @property
    def grid(self) -> dict[str, Any]:
        """The values or the labels along each axis, in the order of the axes."""
        texts = {name: np.array(labels, object) for name, labels in self._texts}
        return dict(zip(self._names, self._axes, strict=True)) | texts

    @own_settings()
    def select(self, /, **fixed: Any) -> "SweepResult":
        """A smaller result. One value fixes an axis and drops it; a list keeps those values."""
        result = self
        for name, wanted in fixed.items():
            if name not in self._names:
                raise ValueError(f"select has {name!r}, but the axes are {list(self._names)}")
            result = result._taken(name, axes.positions(name, axis_values(self)[name], wanted))
        return result

    def cost(self, unit: str = "passes") -> np.ndarray:
        """What each run has spent at each record, of shape (*grid, seeds, records).

        Args:
            unit: "steps", "passes" over A, "flops", or "seconds", which only a study measures.
        """
        check_unit("unit", unit)
        if unit not in ("steps", *self._costs):
            raise ValueError(
                "this result has no seconds; jaxals.study measures them"
                if unit == "seconds"
                else f"this result has no {unit}: its method has no step_cost(system), or it was "
                "saved without costs"
            )
        found = np.asarray(self._costs.get(unit, 1))
        found = found if unit == "seconds" else found[..., None] * np.asarray(self.steps)
        return np.broadcast_to(found, (*map(len, self._axes), self.seeds, len(self.steps)))

    def steps_to(self, tolerance: float, *, select: Select = None) -> np.ndarray:
        """The step at which each run's record first falls to `tolerance`; infinity if never.

        Between two records the value is taken to fall geometrically, so the count can be off by up
        to `every`.

        Args:
            tolerance: A positive level, in the units of the record. `metrics.error` is a square.
            select: Takes one array out of records that are a pytree or are not numbers.

        Returns:
            A NumPy array of shape (*grid, seeds).
        """
        tolerance = checks.scalar("tolerance", tolerance, "(0, inf)")
        values = one_number(self, self.values, select, seeds=True)
        return crossings.first_step(values, np.asarray(self.steps), tolerance)

    def cost_to(self, tolerance: float, unit: str, *, select: Select = None) -> np.ndarray:
        """`steps_to`, in any unit of `cost`."""
        steps = self.steps_to(tolerance, select=select)
        spent = self.cost(unit)
        return steps if unit == "steps" else crossings.at(steps, np.asarray(self.steps), spent)

    def summary(
        self,
        tolerance: float,
        units: Sequence[str] | None = None,
        *,
        across: str | None = None,
        select: Select = None,
    ) -> Summary:
        """A table of the median cost of reaching `tolerance`, with a row for each grid point.

        It is a dictionary of columns. `print` shows it as text, `.latex()` gives a tabular, and
        `io.write_csv` writes it. The column "reached" counts the seeds that got there. Costs are
        interpolated between records, as in `steps_to`.

        Args:
            tolerance: As in `steps_to`.
            units: Those of `cost`. By default steps, and passes and seconds if they are known.
            across: An axis to lay out across the columns, under a grouped header, such as "method".
            select: As in `steps_to`.
        """
        if units is None:
            units = ["steps", *(unit for unit in ("passes", "seconds") if unit in self._costs)]
        units = [units] if isinstance(units, str) else units
        spent = {unit: self.cost_to(tolerance, unit, select=select) for unit in units}
        return summarised(axis_values(self), spent, across)

    def to_xarray(self) -> "xarray.DataArray | xarray.Dataset":
        """The records with named axes: the grid's, "seed" and "step". It needs the xarray extra.

        One array gives a DataArray, and a pytree of them a Dataset. The costs are coordinates.
        With keep="moments" it is a Dataset of the mean and the variance, with no "seed".
        """
        if self.values is not None:
            records, spent = self.values, {unit: self.cost(unit) for unit in self._costs}
        else:
            variance = self.variance() if self.seeds > 1 else None
            records, spent = {"mean": self.mean(), "variance": variance}, {}
        return labelled_arrays.to_xarray(records, record_axes(self), spent)

    def _taken(self, name: str, places: int | list[int]) -> "SweepResult":
        index = (slice(None),) * self._names.index(name) + (np.asarray(places),)
        arrays = {key: getattr(self, key) for key in ("values", "final", "_moments", "_costs")}
        texts, described = dict(self._texts), json.loads(self._labels)
        grid = dict(zip(self._names, self._axes, strict=True))
        if isinstance(places, int):
            value, labels = _indexed(grid.pop(name), places), texts.pop(name, None)
            described["settings"][name] = labels[places] if labels else plain(value)
            described["settings"]["grid"] = list(grid)
        elif name in texts:
            grid[name], texts[name] = np.arange(len(places)), tuple(texts[name][k] for k in places)
        else:
            grid[name] = _indexed(grid[name], index[-1])
        return self.replace(
            **jax.tree.map(lambda leaf: _indexed(leaf, index), arrays),
            _names=tuple(grid),
            _axes=tuple(grid.values()),
            _texts=tuple(texts.items()),
            _labels=json.dumps(described, sort_keys=True),
        )

    @own_settings()
    def mean(self) -> Any:
        """The mean over seeds, of shape (*grid, records, ...)."""
        return self._over_seeds(jnp.mean) if self._moments is None else self._moments[0]

    @own_settings()
    def variance(self) -> Any:
        """The unbiased variance over seeds."""
        if self.seeds < 2:
            raise ValueError("a variance or a standard error needs at least 2 seeds, not 1")
        if self._moments is None:
            return self._over_seeds(lambda leaf, axis: jnp.var(leaf, axis, ddof=1))
        return self._moments[1]

    @own_settings()
    def stderr(self) -> Any:
        """The standard error of `mean`."""
        return jax.tree.map(lambda variance: jnp.sqrt(variance / self.seeds), self.variance())

    @own_settings()
    def quantile(self, q: Any) -> Any:
        """The q-quantile over seeds. Several q give a new first axis."""
        if self._moments is not None:
            raise ValueError("quantiles need every seed's values; sweep with keep='all'")
        q = jnp.asarray(q, float)
        if not is_traced(q) and not ((q >= 0) & (q <= 1)).all():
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


def _indexed(leaf: Any, index: Any) -> Any:
    """`leaf[index]`, without compiling where it can be."""
    if is_traced(leaf) or not isinstance(leaf, jax.Array) or len(leaf.devices()) > 1:
        return leaf[index]
    return on_the_host(lambda array: array[index], leaf)


def one_number(result: SweepResult, records: Tree, select: Select, *, seeds: bool) -> np.ndarray:
    """The selected part of `records`, of shape (*grid, seeds, records) or (*grid, records)."""
    if records is None:
        raise ValueError("this needs every seed's records; sweep with record= and keep='all'")
    part = records if select is None else select(records)
    if getattr(part, "ndim", None) != len(result.grid) + 1 + seeds or np.iscomplexobj(part):
        raise ValueError(
            "each record must be one real number; choose it with select=, as in "
            "select=lambda records: records['error']"
        )
    return np.asarray(part, float)


def axis_values(result: SweepResult) -> dict[str, np.ndarray]:
    """The number or the label of each point on each axis; its position if it is an array."""
    if np.ndim(result.steps) != 1:
        raise ValueError("result is a batch of sweeps from vmap; index its leaves to take one")
    grid = result.grid.items()
    return {name: np.asarray(v) if np.ndim(v) == 1 else np.arange(len(v)) for name, v in grid}


def record_axes(result: SweepResult) -> dict[str, np.ndarray]:
    """The leading axes of the records: the grid's, "seed" unless they are moments, and "step"."""
    found = axis_values(result)
    if result.values is not None:
        found[labelled_arrays.free_name("seed", found)] = np.arange(result.seeds)
    return found | {labelled_arrays.free_name("step", found): np.asarray(result.steps)}
