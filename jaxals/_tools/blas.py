"""Keeping LAPACK's threads out of XLA's way."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

# The limit holds for the whole process, and only the thread that set it can lift it.
_holder = threading.Lock()


@functools.cache
def _pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_thread(needed: bool = True) -> Iterator[None]:
    """A context for compiled loops that factor many blocks. Wait for their results inside it.

    BLAS's idle threads spin against XLA's. On a busy machine that made such loops 80 times slower.
    """
    with contextlib.ExitStack() as stack:
        if needed and _holder.acquire(blocking=False):
            stack.callback(_holder.release)
            stack.enter_context(_pools().limit(limits=1, user_api="blas"))
        yield
