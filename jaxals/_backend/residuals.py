"""What reverse mode stores of a step: its residuals, in JAX's sense. It recomputes all else.

With r = S'(Ax - b) at hand, a step back reads its row again and needs no x. A gradient for a
sparse A, or through bounds, also needs the entries of x that the step read.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from jaxals._backend.derivatives import with_jvp
from jaxals._backend.tracing import is_transforming

Function = TypeVar("Function", bound=Callable[..., Any])

ENTRIES = "jaxals.entries"
_SKETCHED = "jaxals.sketched"
_OF_A_STEP = jax.checkpoint_policies.save_only_these_names(_SKETCHED, ENTRIES)
OF_A_CHUNK = jax.checkpoint_policies.save_only_these_names(_SKETCHED)


def named(value: jax.Array, name: str) -> jax.Array:
    """`checkpoint_name`. JAX 0.10 can store a complex array only as its two parts."""
    if jnp.iscomplexobj(value):
        return jax.lax.complex(named(value.real, name), named(value.imag, name))
    return checkpoint_name(value, name)


def saved(r: jax.Array, A: object) -> jax.Array:
    """Marks a product of the sketch with a vector as worth storing, for a whole run or a chunk.

    A gradient for A has to take a chunk's steps again, and must then compute r again too. Each
    write to x depends on r, and only that tells XLA that the read of x comes first. With r stored,
    it would copy x at each step to be safe.
    """

    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        name = ENTRIES if jax.tree.leaves(tangents[1]) else _SKETCHED
        return named(primals[0], name), tangents[0]

    arrays = [leaf for leaf in jax.tree.leaves(A) if isinstance(leaf, jax.Array)]
    return with_jvp(lambda r, _: named(r, _SKETCHED), rule)(r, arrays)


def checkpointed(step: Function) -> Function:
    """The step, of which reverse mode stores only what is marked."""
    if not is_transforming():  # under `jax.disable_jit`, it then still sees plain arrays
        return step
    return jax.checkpoint(step, policy=_OF_A_STEP, prevent_cse=False)  # type: ignore[return-value]
