"""Norms in JAX that neither overflow nor underflow."""

import jax
import jax.numpy as jnp

from jaxals._tools.arithmetic import squared


def norms(V: jax.Array) -> jax.Array:
    """The norm of a vector, or of each column."""
    unit = unit_scale(jnp.abs(V).max(axis=0))
    return jnp.sqrt(squared(V * unit.astype(V.dtype)).sum(axis=0)) / unit


def unit_scale(size: jax.Array) -> jax.Array:
    """A power of two that brings `size` near 1. Multiplying by it rounds nothing."""
    limits, size = jnp.finfo(size.dtype), jax.lax.stop_gradient(size)
    size = jnp.where(size > 0, jnp.clip(size, 16 * limits.tiny, limits.max / 16), 1)
    bits = jax.lax.bitcast_convert_type(size, f"uint{limits.bits}")
    return 1 / jax.lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, size.dtype)
