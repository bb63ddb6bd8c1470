"""Which loop a run takes, and a sweep's grid."""

import functools
from collections.abc import Hashable
from typing import Literal, TypeAlias

import jax

from jaxals._backend.tracing import is_transforming
from jaxals._run.lazy import Lazy
from jaxals._run.loop import Iteration, Loop, Record, has_own_step, started
from jaxals._run.planned import Planned
from jaxals._run.short_rows import ShortRows
from jaxals._run.side_by_side import SideBySide
from jaxals._run.tracked import Tracked
from jaxals._tools.pytree import PyTree, Tree, static
from jaxals._tools.user_code import fingerprint, has_user_code
from jaxals.methods._method import Method
from jaxals.methods._parameters import find
from jaxals.sketches import System

SHORTCUTS = (Tracked, Lazy, ShortRows, Planned)  # a run takes the first that applies

GridLoop: TypeAlias = Literal["side_by_side", "vmap", "in_turn"]


def loop_for(
    method: Iteration,
    system: System,
    steps: int,
    every: int | None = None,
    *,
    shortcuts: bool = True,
    code: Hashable = None,
) -> Loop:
    """The loop for a run of so many steps, with `every` between two records if it has any."""
    system = system.with_tables()
    for kind in SHORTCUTS if shortcuts else ():
        if why_not(kind, method, system, steps, every, code) is None:
            assert isinstance(method, Method)
            return kind.of(method, system).replace(code=code)
    return Loop(method, system, code=code)


def why_not(
    kind: type[Planned],
    method: Iteration,
    system: System,
    steps: int,
    every: int | None,
    code: Hashable,
) -> str | None:
    """Why a shortcut does not apply, or None if it does."""
    if not isinstance(method, Method) or has_own_step(method):
        return "the method has a step of its own"
    if not (system.selects_ahead or method.sampler.is_adaptive):
        return "the family cannot select many sketches at once"
    if jax.config.values["jax_disable_jit"]:
        return "jit is disabled"
    if reason := _traced_reason.eval_shape(method, system, kind=kind, code=code).text:
        return reason
    if kind.for_derivatives and not is_transforming():
        return "it pays only inside a transformation"
    if every is not None and every < kind.shortest_interval:
        return f"the records are fewer than {kind.shortest_interval} steps apart"
    if steps < kind.fewest_steps(system):
        return f"it pays only from {kind.fewest_steps(system):,} steps on"
    return None


def grid_loop_for(
    method: Iteration, system: System, names: tuple[str, ...], code: Hashable
) -> tuple[GridLoop, str | None]:
    """How a sweep takes a grid over these parameters, and why it is not side by side."""
    if not isinstance(method, Method) or has_own_step(method):
        return "in_turn", "the method has a step of its own"
    reason = _traced_reason.eval_shape(method, system, names=names, code=code).text
    if reason is None:
        return "side_by_side", None
    # `vmap` is right for any grid, but gains on the CPU only if the points read the same lines.
    sampler = method.sampler
    drawing = {"sampler", "rho", "c"} if sampler.follows_rho else {"sampler"}
    varied = {find(method, name, "grid").path[1] for name in names}
    return "in_turn" if sampler.is_adaptive or varied & drawing else "vmap", reason


class _Reason(PyTree):
    """A text in a form that a traced function can return."""

    text: str | None = static()


@functools.partial(jax.jit, static_argnames=("kind", "names", "code"))
def _traced_reason(
    method: Method,
    system: System,
    code: Hashable,
    kind: type[Planned] | None = None,
    names: tuple[str, ...] = (),
) -> _Reason:
    """It is only ever traced, and `jit` remembers the result for each structure."""
    if kind is None:
        return _Reason(SideBySide.why_not_for(method, system, names))
    return _Reason(kind.why_not(method, system))


def code_of(
    method: Iteration,
    system: System,
    record: Record | None = None,
    state: Tree = None,
    **start: jax.Array | None,
) -> Hashable:
    """The `fingerprint` of a user's code in a run from this state, or else from this start."""

    def step(
        method: Iteration, system: System, record: Record | None, state: Tree, start: Tree
    ) -> Tree:
        state = started(method, system, jax.random.key(0), **start) if state is None else state
        seen = record(system, state) if record is not None and has_user_code(record) else None
        return method.step(system, state) if has_user_code((method, system)) else None, seen

    return fingerprint(step, method, system, record, state, start)
