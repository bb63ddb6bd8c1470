"""PS and ALS on the one equation loss = f_min, as an optax transformation."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxals._backend.tracing import own_settings
from jaxals._tools import checks
from jaxals._tools.arithmetic import squared
from jaxals._tools.pytree import Number, Tree
from jaxals.methods import _rho
from jaxals.nonlinear._system import fault_of
from jaxals.sketches._small_problem import problem

if TYPE_CHECKING:
    import optax


class PolyakState(NamedTuple):
    """The steps taken, and the multiplier."""

    count: jax.Array  # type: ignore[assignment]
    z: jax.Array


def polyak(
    rho: _rho.Penalty, c: Number = 1.0, augmented: bool = True, f_min: Number = 0.0
) -> "optax.GradientTransformationExtraArgs":
    """PS or ALS on the sampled loss, for any pytree of parameters.

        u = (value - f_min + z/rho) / (1/rho + |g|^2),    updates = -u g,    z+ = u

    Call it as `update(grads, state, params, value=loss)`. The updates are whole steps, so it needs
    no learning rate after it. Without the multiplier it is the stochastic Polyak step of Loizou,
    Vaswani, Laradji and Lacoste-Julien (2021), damped as in
    `optax.polyak_sgd(max_learning_rate=inf, f_min=f_min, eps=1/rho)`. A zero gradient takes no
    step. A value that is not finite gives NaN, and so does such a gradient away from `f_min`.

    Args:
        rho: The penalty, or a function from the step number to it, such as an optax schedule.
        c: The penalty at step k is multiplied by c^k.
        augmented: True is ALS. False is PS, in which z stays zero.
        f_min: The value that each sampled loss is to reach.
    """
    import optax

    first = None if callable(rho) else checks.scalar("rho", rho, "(0, inf]")
    schedule: Tree = rho if callable(rho) else lambda _: first
    c, f_min = checks.scalar("c", c, "(0, inf)"), checks.scalar("f_min", f_min, "(-inf, inf)")

    def init(params: Tree) -> PolyakState:
        real = jnp.finfo(jnp.result_type(jnp.float32, *jax.tree.leaves(params))).dtype
        return PolyakState(jnp.zeros((), jnp.int32), jnp.zeros((), real))

    @own_settings()
    def update(
        updates: Tree,
        state: PolyakState,
        params: Tree = None,
        *,
        value: ArrayLike | None = None,
        **_: Tree,
    ) -> tuple[Tree, PolyakState]:
        if value is None:
            raise TypeError("polyak needs the loss: call update(grads, state, params, value=loss)")
        real = state.z.dtype
        r = (checks.like("value", value, (), real) - jnp.asarray(f_min, real))[None]

        def widened(g: ArrayLike) -> jax.Array:
            if jnp.result_type(g) == jax.dtypes.float0:  # the gradient in an integer
                return jnp.zeros(jnp.shape(g), real)
            # A loss at its floor needs no gradient, and may have none, as a norm has none at zero.
            g = jnp.asarray(g, jnp.promote_types(jnp.result_type(g), real))
            return jnp.where((r[0] == 0) & jnp.isnan(g), 0, g)

        # g is divided by `unit`, so that |g|^2 cannot overflow. The step stays the same if r is
        # divided by it too, d by its square, and z is multiplied by it.
        gradients = jax.tree.map(widened, updates)
        sizes = [abs(g).max(initial=1).astype(real) for g in jax.tree.leaves(gradients)]
        unit = lax.stop_gradient(jnp.array(sizes, real).max(initial=1))
        gradients = jax.tree.map(lambda g: g / unit.astype(g.dtype), gradients)
        M = jnp.asarray(sum(squared(g).sum() for g in jax.tree.leaves(gradients)), real)
        count, laps = state.count.astype(jnp.uint32), jnp.uint32(0)
        d = _rho.reciprocal(_rho.scheduled(schedule, (), jnp.asarray(c, real), count, laps))
        small, z = problem(M.reshape(1, 1), None, d / unit / unit), state.z[None] * unit
        scaled = small.multiplier(small.reachable(r / unit), z, None)[0] + fault_of(r, M)

        def step(g: jax.Array, given: ArrayLike) -> jax.Array:
            dtype = jnp.result_type(given)
            return g.astype(int) if dtype == jax.dtypes.float0 else (-scaled * g).astype(dtype)

        steps, u = jax.tree.map(step, gradients, updates), scaled / unit
        return steps, PolyakState(optax.safe_increment(state.count), u if augmented else state.z)

    return optax.GradientTransformationExtraArgs(init, update)
