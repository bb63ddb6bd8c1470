"""Small array functions, with care for their derivatives."""

import jax
import jax.numpy as jnp


def safe_sqrt(square: jax.Array) -> jax.Array:
    """A square root whose derivative at zero is zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def squared(v: jax.Array) -> jax.Array:
    """The squared modulus of each entry, smooth at zero."""
    return (v * v.conj()).real


def inner(u: jax.Array, v: jax.Array) -> jax.Array:
    """The real part of u'v."""
    return jnp.sum((u.conj() * v).real)
