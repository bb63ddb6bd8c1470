"""A method: an update with its sampler, its penalty and its options; `init` and `step`."""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxals._backend.in_place import clipped
from jaxals._backend.meshes import varying
from jaxals._backend.residuals import checkpointed
from jaxals._backend.tracing import is_traced, is_transforming
from jaxals._tools import checks
from jaxals._tools.entry import entry
from jaxals._tools.pytree import Work, name_of
from jaxals._tools.user_code import compiled, fingerprint, has_user_code
from jaxals.methods import _rho
from jaxals.methods._averages import Averages
from jaxals.methods._choices import Choices
from jaxals.methods._fit import check_fit, checked_start, conformed, watch_rho
from jaxals.methods._guard import Guard
from jaxals.methods._kept import KeptVector, refreshed
from jaxals.methods._momentum import AdaptiveMomentum, HeavyBall
from jaxals.methods._parts import Bounds, Part, Relaxation, Safeguard
from jaxals.methods._remembering import Remembering, has_memory
from jaxals.methods._state import Clock, Info, Iterate, State
from jaxals.methods._step import Plan, Stepper
from jaxals.methods._update import NAMED, Update
from jaxals.sampling import Sampler
from jaxals.sketches import System

Fields = TypeVar("Fields", Update, Sampler)


class Method(Choices):
    """An update with its sampler and its parameters. `methods.from_update` builds these.

    A subclass that overrides `init` or `step` is run as written, one step after another.

    Attributes:
        name: The update's name: "sp", "ps", "als", "ridge", or that of its class, as in "damped".
        rho: The first penalty, or a schedule. Infinite under SP.
        c: The factor by which the penalty grows at each step.
        sampler: The rule that picks sketches.
        relaxation: The factor omega on the move of x, or a schedule.
        momentum: The heavy ball's beta; None if there is no momentum, or if it is adaptive.
        bounds: The lower and upper bounds on x, or None.
        average: The step from which the iterates are averaged, or None.
        update: The `methods.Update`, with its own parameters.
    """

    update: Update = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        known = self.update is None or type(self.update) in map(type, NAMED.values())
        if known and self.name in NAMED:  # among these, the name decides
            object.__setattr__(self, "update", NAMED[self.name])

    @entry
    def init(
        self,
        system: System,
        key: jax.Array,
        x0: ArrayLike | None = None,
        z0: ArrayLike | None = None,
    ) -> State:
        """Returns the state at step 0.

        Args:
            system: What to solve, from `jaxals.sketches`.
            key: A JAX random key, which fixes every draw of the run.
            x0: The start, of shape (n,). None is zero. It is clipped to the bounds, if any.
            z0: The first dual variable of ALS, of shape (p,). None is zero.
        """
        check_fit(self, self.update, system)
        given = self, system, checks.key(key), *checked_start(self, system, x0, z0)
        state = _init(*given, code=fingerprint(_first_state, *given))
        if callable(self.rho) and not is_traced(state.rho) and not state.rho > 0:
            raise ValueError(f"rho must be positive, but the schedule starts at {state.rho}")
        if callable(self.relaxation):
            first = _rho.called(self.relaxation, state.count, system, self.sampler)
            checks.scalar("the first relaxation", first, "[0, 2]")
        if isinstance(self.relaxation, _rho.Schedule):
            checks.scalar("the largest relaxation", self.relaxation.values.max(), "[0, 2]")
        return state

    @entry
    def step(self, system: System, state: State) -> tuple[State, Info]:
        """Takes one step, and returns the new state with an `Info`. It is a pure function.

        The sampler picks a sketch, the update changes x, z and the memory, and rho becomes c rho.
        The penalty is the state's: the method's `rho` only starts it, unless it is a schedule.
        """
        check_fit(self, self.update, system, state)
        given = self, system, watch_rho(self, self.update, state)
        if is_transforming():
            return _step(*given, code=fingerprint(next_state, *given))
        # Tracing a whole step at each call would take far longer than the step.
        schedules = filter(callable, (self.rho, self.relaxation))
        context = state.count, system, self.sampler
        code = [fingerprint(_rho.called, f, *context) for f in schedules]
        if system.q is None:
            code.append(fingerprint(type(system).draw, system, state.key))
        return _step(*given, code=tuple(code))

    def step_cost(self, system: System) -> Work:
        """The rows of A that a step reads, and its flops: the family's, sampler's and update's."""
        added = self.sampler.step_cost(system), composed(self, system).step_cost(system)
        rows, flops = map(sum, zip(system.step_cost(), *added, strict=True))
        return rows, flops

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with the given fields changed. The name follows a new update."""
        name = {"name": name_of(changes["update"])} if "update" in changes else {}
        return super().replace(**name | changes)


def composed(method: Method, system: System) -> Update:
    """The whole step as one update: the method's own, inside a part for each option."""
    part = moving_parts(method, system)
    if method.average is not None:
        part = Averages(part, method.average)
    return KeptVector(part) if system.keeps_vector else part


def moving_parts(method: Method, system: System) -> Part:
    """The method's update inside the options that change the next steps."""
    part: Part = Guard(_in_precision_of(system, method.update))
    if "relaxation" not in method.update.without:
        part = Relaxation(part, method.relaxation)
    if method.momentum is not None:
        part = HeavyBall(part, method.momentum)
    elif method.momentum_rule:
        part = AdaptiveMomentum(part)
    if method.bounds is not None:
        part = Bounds(part, method.bounds)
    if system.shortens_steps:
        part = Safeguard(part)
    if has_memory(method.sampler):
        part = Remembering(part, _in_precision_of(system, method.sampler))
    return part


def stepper_of(method: Method, system: System, key: jax.Array) -> Stepper:
    """What takes this method's steps."""
    return Stepper(composed(method, system), _in_precision_of(system, method.sampler), system, key)


def _in_precision_of(system: System, part: Fields) -> Fields:
    """A user's part, with each real number in double precision if the data are.

    Left as a Python float, it would take the precision of what it first meets, such as index / 3.
    """

    def cast(leaf: jax.Array) -> jax.Array:
        is_weak_float = jax.typeof(leaf).weak_type and jnp.result_type(leaf) == jnp.float64
        return jnp.asarray(leaf, jnp.float64) if is_weak_float else leaf

    double = jnp.finfo(system.b.dtype).bits == 64
    return jax.tree.map(cast, part) if double and has_user_code(part) else part


def clocks(method: Method, system: System, state: State, steps: int) -> Clock:
    """The clock at this step and after each of the next `steps`."""
    count = state.count + jnp.arange(steps + 1, dtype=state.count.dtype)
    laps = state.laps + (count < state.count).astype(state.laps.dtype)
    c, schedule = jnp.asarray(method.c, state.rho.dtype), method.rho
    if "rho" in method.update.without:
        rho = jnp.full(steps + 1, jnp.inf, c.dtype)
    elif callable(schedule):
        rho = jax.vmap(lambda *now: _rho.scheduled(schedule, (system, method.sampler), c, *now))(
            count, laps
        )
    elif steps == 1:
        rho = jnp.stack([state.rho, _rho.grown(state.rho, c)])
    else:
        _, rho = lax.scan(lambda rho, _: (_rho.grown(rho, c), rho), state.rho, None, steps + 1)
    return varying(Clock(rho, count, laps))


def typed_for(method: Method, system: System, state: State) -> State:
    """Checks at trace time that the state carries what this method and system need."""
    return conformed(
        state, jax.eval_shape(lambda m, *given: m.init(*given), method, system, state.key)
    )


def _first_state(
    method: Method, system: System, key: jax.Array, x0: jax.Array | None, z0: jax.Array | None
) -> State:
    dtype, real = system.b.dtype, system.b.real.dtype
    x = jnp.zeros(system.A.shape[1], dtype) if x0 is None else x0
    if method.bounds is not None:
        x = clipped(x, *(end.astype(dtype) for end in method.bounds))
    z, memory = jnp.zeros(system.p, dtype), composed(method, system).init(system, x)
    if z0 is not None:
        z, memory = z0, memory if method.average is None else memory | {"z_mean": z0}
    count, laps = jnp.zeros((), jnp.int64 if checks.x64() else jnp.uint32), jnp.uint32(0)
    if callable(method.rho):
        rho = _rho.scheduled(
            method.rho, (system, method.sampler), jnp.asarray(method.c, real), count, laps
        )
    else:
        rho = jnp.asarray(method.rho, real)
    return varying(State(x, z, rho, key, count, laps, memory), method, system)


def next_state(method: Method, system: System, state: State) -> tuple[State, Info]:
    """What `Method.step` computes."""
    state = refreshed(system, typed_for(method, system, state), 1)
    stepper, times = stepper_of(method, system, state.key), clocks(method, system, state, 1)
    now, later = (jax.tree.map(lambda leaf, k=k: leaf[k], times) for k in (0, 1))

    def step(iterate: Iterate, plan: Plan) -> tuple[Iterate, Info]:
        after, sketch, _ = stepper.step(iterate, plan)
        loss = stepper.update.loss(sketch, stepper.state(iterate, now), sketch.residual(iterate.x))
        return after, Info(sketch.index, loss)

    after, info = checkpointed(lambda iterate: step(iterate, stepper.plan(now)))(Iterate.of(state))
    return stepper.state(after, later), info


_init, _step = compiled(_first_state), compiled(next_state)
