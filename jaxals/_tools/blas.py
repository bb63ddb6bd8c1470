"""Keeping LAPACK's threads out of XLA's way."""

import contextlib
import functools
from typing import Any

import threadpoolctl


@functools.cache
def _pools() -> Any:
    return threadpoolctl.ThreadpoolController()


def one_thread(needed: bool = True) -> contextlib.AbstractContextManager[Any]:
    """A context for compiled loops that factor many blocks. Wait for their results inside it.

    BLAS's idle threads spin against XLA's. On a busy machine that made such loops 80 times slower.
    """
    return _pools().limit(limits=1, user_api="blas") if needed else contextlib.nullcontext()
