"""Running a command, and how its failures reach the user."""

import atexit
import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from jaxals._cli import flags
from jaxals._cli.terminal import say

_BAD_INPUT = 2
_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status.

    Without `argv` it reads `sys.argv`, and tunes the garbage collector of the whole process.
    """
    try:
        arguments = flags.program().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _with_fewer_collections() if argv is None else contextlib.nullcontext():
            command = importlib.import_module(f"jaxals._cli.{arguments.module}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")  # type: ignore[assignment]
            status: int = command.run(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        kept = getattr(arguments, "checkpoint", None)
        say("\ninterrupted" + (f"; the same command resumes from {kept}" if kept else ""))
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout again as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        message = f"out of memory ({error}); try a smaller problem or fewer seeds"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (ValueError, TypeError, ImportError) as error:
        message = str(error)
    say(f"jaxals {arguments.command}: error: {message}")
    return _BAD_INPUT


@contextlib.contextmanager
def _with_fewer_collections() -> Iterator[None]:
    """Hides what the block imports from the garbage collector, and all else at exit.

    Those objects last as long as the process, and searching them would only delay a short command.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()
        atexit.register(gc.freeze)
