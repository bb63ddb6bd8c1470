"""What the steps of a result cost."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxals._backend.tracing import is_traced
from jaxals._run import Iteration
from jaxals._tools.pytree import Number
from jaxals.sketches import System


def of_step(method: Iteration, system: System) -> dict[str, Number]:
    """The passes over A and the flops of one step; nothing if the method does not state them."""
    if not hasattr(method, "step_cost"):
        return {}
    rows, flops = method.step_cost(system)
    return {"passes": rows / system.A.shape[0], "flops": flops}


def spread(costs: dict[str, Number], grid: tuple[int, ...]) -> dict[str, Any]:
    """One cost, or one for each grid point, in the shape (*grid, 1)."""
    xp: Any = jnp if is_traced(costs) else np
    flat = {
        unit: xp.broadcast_to(xp.asarray(v, float), math.prod(grid)) for unit, v in costs.items()
    }
    return {unit: cost.reshape(*grid, 1) for unit, cost in flat.items()}
