"""A method: `init` and `step`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxals._methods import iteration, momentum, penalty
from jaxals._methods.state import STALE, Info, Iterate, State
from jaxals._tools import checks
from jaxals._tools.arithmetic import clipped
from jaxals._tools.pytree import PyTree, at, is_traced, static
from jaxals.sampling import Sampler, Tick
from jaxals.sketches import System


class Clock(NamedTuple):
    """The fields of a state that ignore the data."""

    rho: jax.Array
    count: jax.Array  # type: ignore[assignment]
    laps: jax.Array


class Method(PyTree):
    """An update with its sampler and its parameters. `sp`, `ps`, `als` and `ridge` build these.

    Attributes:
        name: "sp", "ps", "als" or "ridge".
        rho: The first penalty, or a schedule. Infinite under SP.
        c: The factor by which the penalty grows at each step.
        sampler: The rule that picks sketches.
        relaxation: The factor omega on the move of x.
        momentum: The heavy ball's beta; None if there is no momentum, or if it is adaptive.
        bounds: The lower and upper bounds on x, or None.
        average: The step from which the iterates are averaged, or None.
    """

    name: str = static()
    rho: Any
    c: Any
    sampler: Sampler
    relaxation: Any
    momentum: Any
    bounds: tuple[jax.Array, jax.Array] | None
    average: int | None = static()
    _adaptive_momentum: bool = static()

    def init(self, system: System, key: jax.Array, x0: Any = None, z0: Any = None) -> State:
        """Returns the state at step 0.

        Args:
            system: What to solve, from `jaxals.sketches`.
            key: A JAX random key, which fixes every draw of the run.
            x0: The start, of shape (n,). None is zero. It is clipped to the bounds, if any.
            z0: The first dual variable of ALS, of shape (p,). None is zero.
        """
        self._check(system)
        state = _init(self, system, checks.key(key), *self._start(system, x0, z0))
        if callable(self.rho) and not is_traced(state.rho) and not state.rho > 0:
            raise ValueError(f"rho must be positive, but the schedule starts at {state.rho}")
        return state

    def step(self, system: System, state: State) -> tuple[State, Info]:
        """Takes one step, and returns the new state with an `Info`. It is a pure function.

            u  = (G/rho + M)^-1 (r + Gz/rho)        r = S'(Ax - b),  M = S'A B^-1 A'S
            x+ = x - B^-1 A'S u
            z+ = u under ALS, and 0 otherwise
            rho+ = c rho

        The penalty is the state's: the method's `rho` only starts it, unless it is a schedule.
        """
        self._check(system, state)
        return _step(self, system, state)

    @property
    def _has_momentum(self) -> bool:
        return self._adaptive_momentum or self.momentum is not None

    def _start(self, system: System, x0: Any, z0: Any) -> tuple[Any, Any]:
        """Checks x0 and z0."""
        dtype, n = system.b.dtype, system.A.shape[1]
        if x0 is not None:
            x0 = checks.vector("x0", x0, n, dtype, "one entry for each column of A")
        if z0 is not None:
            z0 = checks.vector("z0", z0, system.p, dtype, "the sketch size p")
            if self.name != "als" and not is_traced(z0) and np.asarray(z0).any():
                checks.warn(f"z0 is ignored: only als has a dual variable, and this is {self.name}")
        return x0, z0 if self.name == "als" else None

    def _check(self, system: System, *states: State) -> None:
        """Refuses a system, or any state, that does not fit this method."""
        if not isinstance(system, System):
            raise TypeError(
                "system must come from jaxals.sketches, as in sketches.rows(A, b); "
                f"got {type(system).__name__}"
            )
        self.sampler.check(system)
        n = system.A.shape[1]
        if self.name == "ridge" and system.q is None:
            raise ValueError(
                "ridge keeps a multiplier for each sketch, so it needs a finite family"
            )
        if self.bounds is not None:
            if jnp.issubdtype(system.b.dtype, jnp.complexfloating):
                raise TypeError("bounds need real A and b: complex numbers have no order")
            if any(end.shape not in ((), (n,)) for end in self.bounds):
                raise ValueError(f"bounds must be numbers or vectors of shape ({n},)")
        for state in states:
            if not isinstance(state, State):
                raise TypeError(f"state must come from method.init, got {type(state).__name__}")
            if (jnp.shape(state.x), jnp.shape(state.z)) != ((n,), (system.p,)):
                raise ValueError(
                    f"state has x of shape {jnp.shape(state.x)} and z of shape "
                    f"{jnp.shape(state.z)}, but this system needs ({n},) and ({system.p},)"
                )

    def _clocks(self, state: State, steps: int) -> Clock:
        """The clock at this step and after each of the next `steps`."""
        count = state.count + jnp.arange(steps + 1, dtype=state.count.dtype)
        laps = state.laps + (count < state.count).astype(state.laps.dtype)
        c = jnp.asarray(self.c, state.rho.dtype)
        if self.name == "sp":
            rho = jnp.full(steps + 1, jnp.inf, c.dtype)
        elif callable(self.rho):
            rho = jax.vmap(lambda *now: penalty.scheduled(self.rho, c, *now))(count, laps)
        else:
            _, rho = lax.scan(
                lambda rho, _: (penalty.grown(rho, c), rho), state.rho, None, steps + 1
            )
        return Clock(rho, count, laps)

    def _terms(self, clock: Clock) -> jax.Array | None:
        """How many iterates the means hold after the step that starts at `clock`."""
        if self.average is None:
            return None
        dtype, first = clock.rho.dtype, jnp.asarray(self.average, clock.count.dtype)
        since = (clock.count - first).astype(dtype) + 1
        wrapped = (clock.laps - (clock.count < first).astype(clock.laps.dtype)).astype(dtype)
        started = (clock.count >= first) | (clock.laps > 0)
        return jnp.where(started, since + 2.0**32 * wrapped, 0)


def check_method(method: Any) -> None:
    """Refuses what is not a method."""
    if not isinstance(method, Method):
        raise TypeError(f"method must come from jaxals.sp, ps or als, got {type(method).__name__}")


def _first_iterate(method: Method, system: System, x: jax.Array, z: jax.Array) -> Iterate:
    it = Iterate(x, z, {})
    if (kept := system._keep()) is not None:
        it = it.remembering(kept=kept)
    if (kept := system._recompute(x)) is not None:
        if method.bounds is not None:
            raise ValueError("bounds cannot apply to a family that keeps the residual Ax - b")
        it = it.remembering(kept=kept, age=jnp.int32(STALE))
    if method.name == "ridge":
        it = it.remembering(multipliers=jnp.zeros((system.q, system.p), x.dtype))
    if method._has_momentum:
        it = momentum.start(it, method._adaptive_momentum)
    if method.average is not None:
        it = it.remembering(x_mean=x, z_mean=z, x_mean_lost=0 * x, z_mean_lost=0 * z)
    return it


@jax.jit
def _init(method: Method, system: System, key: jax.Array, x0: Any, z0: Any) -> State:
    dtype, real = system.b.dtype, system.b.real.dtype
    x = jnp.zeros(system.A.shape[1], dtype) if x0 is None else x0
    if method.bounds is not None:
        x = clipped(x, *(end.astype(dtype) for end in method.bounds))
    it = _first_iterate(method, system, x, jnp.zeros(system.p, dtype) if z0 is None else z0)
    count = jnp.zeros((), jnp.int64 if checks.x64() else jnp.uint32)
    laps = jnp.uint32(0)
    if callable(method.rho):
        rho = penalty.scheduled(method.rho, jnp.asarray(method.c, real), count, laps)
    else:
        rho = jnp.asarray(method.rho, real)
    return State(it.x, it.z, rho, key, count, laps, it.memory)


def conformed(method: Method, system: System, state: State) -> State:
    """Checks at trace time that the state carries what this method and system need."""
    wanted = jax.eval_shape(_init, method, system, state.key, None, None)
    if jax.tree.map(jnp.shape, state.memory) != jax.tree.map(jnp.shape, wanted.memory):
        raise ValueError(
            f"state was made for another method or family: it carries {sorted(state.memory)}, and "
            f"this run needs {sorted(wanted.memory)} of its own shapes; start one with "
            "method.init(system, key, x0=state.x)"
        )
    if jnp.result_type(state.x) != wanted.x.dtype:
        raise TypeError(f"state has x of {jnp.result_type(state.x)}, but A is {wanted.x.dtype}")
    fields = ("x", "z", "rho", "count", "laps")
    typed = {
        name: jnp.asarray(getattr(state, name), getattr(wanted, name).dtype) for name in fields
    }
    return state.replace(memory=state.memory, **typed)


@jax.jit
def _step(method: Method, system: System, state: State) -> tuple[State, Info]:
    state = conformed(method, system, state)
    clocks = method._clocks(state, 1)
    now, d = at(clocks, 0), penalty.reciprocal(clocks.rho[0])
    it = iteration.refreshed(system, Iterate(state.x, state.z, state.memory), 1)

    drawn = method.sampler.draw(system, Tick(state.key, now.count, now.laps, d))
    move = iteration.prepare(system, iteration.choose(method, system, it, drawn, d), d)
    r = system.residual(move.sketch, it.point)
    loss = iteration.loss(method, system, it, move.index, move.problem, d, r)
    after, _ = iteration.update(method, system, it, move)
    if (terms := method._terms(now)) is not None:
        after = iteration.averaged(it, after, terms)
    return state.replace(**after._asdict(), **at(clocks, 1)._asdict()), Info(move.index, loss)
