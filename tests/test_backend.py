"""Each form in `_backend` against the plain one, with XLA optimising as it does for users."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxals._backend import batching, in_place, reductions
from jaxals._backend.cholesky import inverse_cholesky
from tests.core.reference import close, normal, positive

pytestmark = pytest.mark.usefixtures("optimised")
N = 1001


def copies_in_loops(function, *arguments):
    """How often the bodies of its loops copy an array of N entries."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    bodies = set(re.findall(r"body=(%[\w.-]+)", text))
    assert bodies
    inside = (part for part in text.split("\n\n") if part.strip().partition(" ")[0] in bodies)
    return sum(len(re.findall(rf"f64\[{N}\]\S* copy\(", part)) for part in inside)


@pytest.mark.parametrize("n", [31, 67, 259])
def test_dot(n):
    (a, b), found = normal(0, 2, 2, n, dtype=complex), reductions.dot

    @jax.jit
    def forms(a, b):
        return (
            found(a[0], b[0]),
            jax.vmap(found)(a, b),
            jax.jvp(found, (a[0], b[0]), (a[1], b[1]))[1],
        )

    wanted = (a[0] * b[0]).sum(-1), (a * b).sum(-1), (a[1] * b[0] + a[0] * b[1]).sum(-1)
    jax.tree.map(close, forms(a, b), wanted)


@pytest.mark.parametrize("n", [112, 131])
def test_a_folded_vector_has_the_same_maximum(n):
    assert (jax.vmap(lambda v: reductions.folded(jnp.maximum, v).max())(np.eye(n)) == 1).all()


def test_repeated_entries_are_added_and_clipped_with_their_derivatives():
    x, indices, u = (
        np.array([0.0, 1, 2, 3]),
        np.array([1, 3, 1, 4, 0]),
        np.array([1.0, 1, 1, 0, -5]),
    )

    def changed(x, u, upper=2.5):
        return in_place.clip_at(in_place.add_at(x, indices, u), indices, *jnp.array([-9, upper]))

    close(jax.jit(changed)(x, u), [-5, 2.5, 2, 2.5])
    slopes = jax.jit(jax.grad(lambda *given: changed(*given).sum(), (0, 1)))(x, u)
    jax.tree.map(
        close, slopes, ([1, 0, 1, 0], [0, 0, 0, 0, 1]), is_leaf=lambda a: isinstance(a, list)
    )
    close(jax.jit(jax.grad(lambda upper: changed(x, u, upper).sum()))(2.5), 2)


def test_an_entry_is_read_and_changed_in_place_in_both_directions():
    def total(t, table):
        def step(carry, i):
            table, z = carry
            y = in_place.read_before_write(table, i)
            return (in_place.add_at(table, i[None], (t * y + z)[None]), z + y), None

        return lax.scan(step, (table, 0.0), jnp.arange(9) % 2)[0][1]

    assert copies_in_loops(jax.grad(total), 0.5, np.ones(N)) == 0
    close(
        jax.grad(total)(0.5, np.ones(N)),
        (total(0.5 + 1e-6, np.ones(N)) - total(0.5 - 1e-6, np.ones(N))) / 2e-6,
        1e-7,
    )


def test_a_branch_that_is_not_taken_copies_nothing():
    def total(t, G):
        def step(G, i):
            v = t * in_place.entries_at(G, i)
            G, v = in_place.overwrite_if(
                i[0] == 4, lambda G: G / 2, G, lambda taken: v / (1 + taken)
            )
            return in_place.add_at(G, i, v), None

        return lax.scan(step, G, jnp.arange(8).reshape(4, 2))[0].sum()

    assert copies_in_loops(total, 1.0, np.ones(N)) == 0
    close(total(1.0, np.ones(N)), (N + 4) / 2 + 2)


def test_a_batch_shares_its_largest_count():
    shared = jax.vmap(jax.vmap(batching.largest, out_axes=None), out_axes=None)
    assert shared(jnp.arange(6).reshape(2, 3)) == 5


@pytest.mark.parametrize("order", [16, 17])
def test_inverse_cholesky_factors_under_vmap(order):
    K = np.stack([positive(seed, order, complex) for seed in range(3)])
    W = jax.jit(jax.vmap(inverse_cholesky))(K)
    close(np.swapaxes(W, 1, 2).conj() @ W, np.linalg.inv(K))
