"""Keeping LAPACK's threads out of XLA's way."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock = threading.Lock()
_users = 0  # the limit holds for the whole process, so the last thread to leave lifts it
_limit = contextlib.ExitStack()


@functools.cache
def _pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_thread(needed: bool = True) -> Iterator[None]:
    """A context for compiled loops that factor many blocks. Wait for their results inside it.

    BLAS's idle threads spin against XLA's. On a busy machine that made such loops 80 times slower.
    """
    global _users
    with _lock:
        if needed and not _users:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _users += needed
    try:
        yield
    finally:
        with _lock:
            _users -= needed
            if not _users:
                _limit.close()
