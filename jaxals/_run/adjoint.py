"""Derivatives of Kaczmarz steps on dense rows, with the reverse pass written out.

A step is r = a x - b, z+ = z+(r, z) and x+ = x - m a', with the move m = omega z+. Linearised,

    dz+ = alpha (a dx + da x) + beta dz + f,    dx+ = dx - (omega dz+ + g) a' - m da',

where f and g collect the changes of b, the small problem and omega. The transpose is again a
Kaczmarz run, backwards over the same rows, so it is grouped like the run itself. It recovers x by
undoing the moves, and adds each row's gradient straight into place: two numbers a step are stored.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxals._matrices import Dense
from jaxals._matrices.dense import row_times
from jaxals._run import lookahead
from jaxals._tools.derivatives import partial_jvp, with_jvp
from jaxals._tools.linear_map import linear_map
from jaxals._tools.pytree import at

KEEP_PATH = jax.checkpoint_policies.save_only_these_names("path")


class _Path(NamedTuple):
    """For each step: its row, its move, and the coefficients of the linearised step."""

    row: jax.Array
    move: jax.Array
    alpha: jax.Array
    beta: jax.Array
    omega: jax.Array


def take(is_als: bool, A: Any, sink: Any, x: Any, z: Any, groups: lookahead.Steps) -> Any:
    """Takes the steps. Returns x, z and `sink`, an equal of A that collects its gradient."""

    def values(A: Any, sink: Any, *rest: Any) -> Any:
        return *lookahead.alone(is_als, A, *rest)[0], sink

    return with_jvp(values, functools.partial(_jvp, is_als))(A, sink, x, z, groups)


def _jvp(is_als: bool, primals: Any, tangents: Any) -> Any:
    (A, sink, x, z, groups), (dA, dsink, dx, dz, dgroups) = primals, tangents
    (x, last), (r, after) = lookahead.alone(is_als, A, x, z, groups)
    if not jnp.iscomplexobj(x):  # JAX cannot keep a complex value at a checkpoint
        x, r, after = (checkpoint_name(kept, "path") for kept in (x, r, after))
    before = jnp.append(z, after.ravel()[:-1]).reshape(after.shape)

    def step(given: Any) -> Any:
        now, r, z = given
        r -= now.b - groups.b  # the value stays, and the derivative for b enters
        return now.problem.multiplier(r, z if is_als else None, None)

    def change(*along: Any) -> Any:
        found = partial_jvp(step, (groups, r, before), along)[1]
        return jnp.zeros_like(r) if found is None else found

    one, fixed = jnp.ones_like(r), jax.tree.map(lambda _: None, groups)
    alpha, beta, f = change(fixed, one, None), change(fixed, None, one), change(dgroups, None, None)
    omega = groups.omega.astype(r.dtype)
    g = jnp.zeros_like(r) if dgroups.omega is None else dgroups.omega.astype(r.dtype) * after
    dx, dz = (jnp.zeros_like(a) if da is None else da for a, da in ((x, dx), (z, dz)))
    known = A, None if dA is None else x, _Path(groups.row, omega * after, alpha, beta, omega)
    assert (dA is None) == (dsink is None)
    (dx, dz), dsink = linear_map(_push, _pull, known, (dA, dx, dz, f, g), dsink)
    return (x, last, sink), (dx, dz, dsink)


def _push(known: Any, tangents: Any) -> Any:
    """The linearised steps. `known` holds A, the last x if A moves, and the path."""
    (A, x, path), (dA, dx, dz, f, g) = known, tangents
    path, f, g = jax.tree.map(jnp.ravel, (path, f, g))
    R, dR = (None, None) if dA is None else (Dense(A).read(path.row), Dense(dA).read(path.row))

    def step(carry: Any, given: Any) -> Any:
        (x, dx, dz), (now, a, da, f, g) = carry, given
        a = at(A, now.row) if a is None else a
        dr = row_times(a, dx) if da is None else row_times(a, dx) + row_times(da, x)
        dz = now.alpha * dr + now.beta * dz + f
        dx -= (now.omega * dz + g) * a.conj()
        if da is not None:
            x, dx = x - now.move * a.conj(), dx - now.move * da.conj()
        return (x, dx, dz), None

    first = None if R is None else x + path.move @ R.conj()
    return lax.scan(step, (first, dx, dz), (path, R, dR, f, g))[0][1:]


def _pull(known: Any, cotangents: Any, gradient: Any) -> Any:
    """The transpose of `_push`. y and w are the conjugates of the cotangents of x and z.

    Backwards, a step is v = w+ - omega a y+, w = beta v and y = y+ + alpha v a'. It gives the row
    the gradient conj(alpha v) x - conj(m) y+.
    """
    A, x, path = known

    def step(w: jax.Array, ay: jax.Array, now: _Path) -> Any:
        v = w - now.omega * ay
        return now.beta * v, -now.alpha * v, (v, -ay)

    def undo(read: Any, carry: Any, given: Any) -> Any:
        (x, y, gradient), (row, now, v) = carry, given
        a, move, pulled = read(row).conj(), now.move.conj(), now.alpha * v
        x, y = x + now.move * a, y + pulled * a
        # The formula has y+, which XLA would have to copy.
        term = pulled.conj() * x - move * y + (move * pulled) * a
        place = gradient.at[now.row]
        return (x, y, place.add(term, mode="promise_in_bounds", wrap_negative_indices=False)), None

    def group(read: Any, carry: Any, rows: jax.Array, path: _Path) -> Any:
        (x, y, w, gradient), R = carry, [read(row) for row in rows]
        if gradient is None:
            (y, w), notes, _ = lookahead.group(step, R, (y, w), None, path)
            return (x, y, w, None), notes
        # Reading the gradient's rows along with A's brings them into the cache together, which
        # saves a fifth of the time. No row is negative, but XLA cannot know that: so it keeps the
        # read, and ends it before the writes begin.
        ahead = sum(at(lax.stop_gradient(gradient), i) for i in path.row)
        (_, w), notes, total = lookahead.group(step, R, (y, w), None, path, ahead)
        given = rows, path, jnp.where(path.row < 0, total, notes[0])
        x, y, gradient = lax.scan(functools.partial(undo, read), (x, y, gradient), given)[0]
        return (x, y, w, gradient), notes

    last, back = (x, *(a.conj() for a in cotangents), gradient), jax.tree.map(jnp.flip, path)
    (_, y, w, gradient), (f, g) = lookahead.scan_rows(group, A, last, back.row, back)
    return (None, y.conj(), w.conj(), jnp.flip(f).conj(), jnp.flip(g).conj()), gradient
