"""The commands, and how their failures reach the user."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

import jax

import jaxals
from jaxals._cli import compare, listing, solve
from jaxals._cli.terminal import say

_BAD_INPUT = 2
_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status."""
    try:
        arguments = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")  # type: ignore[assignment]
            status: int = arguments.run(arguments)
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
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        message = f"out of memory ({error}); try a smaller problem or fewer seeds"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (ValueError, TypeError, ImportError) as error:
        message = str(error)
    say(f"jaxals {arguments.command}: error: {message}")
    return _BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxals",
        description="Randomized sketching solvers for Ax = b.",
        epilog="For a first figure: jaxals compare ch8-8-b1 --out compare.png",
    )
    parser.add_argument("--version", action="version", version=f"jaxals {jaxals.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in (("compare", compare), ("solve", solve), ("list", listing)):
        summary = module.SUMMARY
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.declare(command)
        command.set_defaults(run=module.run)
    return parser
