"""What every public function does first, so that it works under the caller's settings of JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jaxals._backend.meshes import varying, with_automatic_axes
from jaxals._backend.tracing import is_traced, own_settings
from jaxals._tools.pytree import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Allows mixed types, mixed ranks and NaN as NumPy does, whatever JAX's strict flags say."""
    promotion = jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow")
    with promotion[0], promotion[1], jax.debug_nans(False):
        yield


def entry(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs a public function under `own_settings`, with the axes of any mesh automatic.

    Inside `shard_map`, its methods, systems, states and traced arguments are all marked as varying
    over the same axes, since the carry of a loop cannot start to vary midway.
    """

    def alike(*given: Any, **named: Any) -> Result:
        def cast(value: Any) -> Any:
            ours = isinstance(value, PyTree) or is_traced(value)
            return varying(value, given, named) if ours and not isinstance(value, dict) else value

        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*given, **named)
        return function(*map(cast, given), **{name: cast(v) for name, v in named.items()})  # type: ignore[call-arg]

    @functools.wraps(function)
    def entered(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        with own_settings():
            return with_automatic_axes(alike, *given, **named)

    return entered
