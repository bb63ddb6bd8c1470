"""What JAX is doing at the moment, and the settings under which jaxals traces."""

import contextlib
from collections.abc import Iterator

import jax
from jax.extend.core import get_opaque_trace_state


def is_traced(tree: object) -> bool:
    """Tells whether a transformation hides the value of any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transforming() -> bool:
    """Tells whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Full precision in products, and infinity as an ordinary number, for this thread alone.

    A GPU or TPU would round float32 factors to 11 or 8 bits. Infinity is SP's rho and a missing
    bound. JAX traces a custom rule after its function has returned, so such a rule needs this too.
    """
    with jax.default_matmul_precision("highest"), jax.debug_infs(False):
        yield
