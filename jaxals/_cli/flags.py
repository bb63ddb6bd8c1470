"""The commands and their flags. Help is printed from here alone, without importing JAX."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from jaxals import __version__

RIVALS = ("point-saga", "nesterov", "adaptive-nesterov", "conjugate", "sparse-kaczmarz")
SOLUTION_SUFFIXES = (".npy", ".mtx", ".csv", ".txt")
_STRENGTHS = (0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
_SAMPLERS = ("uniform", "convenient", "squared_norm", "cyclic", "shuffled", "capped")


def _real(interval: str) -> Callable[[str], float]:
    """The type of a flag that takes a number in an interval such as "(0, 1)"."""

    def number(text: str) -> float:
        from jaxals._tools import checks

        value = float(text)
        try:
            return float(checks.scalar("it", value, interval))
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return number


def _whole(least: int, most: int = 2**62) -> Callable[[str], int]:
    """The type of a flag that takes an integer, which may be written as 1e6."""

    def integer(text: str) -> int:
        value = int(text) if text.isdigit() else float(text)
        if not (least <= value <= most and value == math.floor(value)):
            raise argparse.ArgumentTypeError(
                f"it must be a whole number from {least} to {most:,}, got {text}"
            )
        return int(value)

    return integer


def dashed(name: str) -> str:
    """A keyword as it is spelt in a flag."""
    return name.replace("_", "-")


_SWITCH = argparse.BooleanOptionalAction

# Options of both readers. Each is one flag for SOURCE and another, with "rhs-", for --rhs.
READER_OPTIONS: dict[str, dict[str, Any]] = {
    "format": {"metavar": "NAME", "help": "mtx, hb, mat, npy, npz, libsvm or csv"},
    "member": {"metavar": "NAME", "help": "the file to read in an archive"},
    "variable": {"metavar": "NAME", "help": "the array to read in a MATLAB or .npz file"},
    "encoding": {"metavar": "NAME", "help": "the text encoding"},
    "delimiter": {"metavar": "CHAR", "help": "one character, 'tab' or 'space'"},
    "decimal": {"metavar": "MARK", "help": "'.' or ','"},
    "header": {"action": _SWITCH, "help": "whether the first row names the columns"},
    "index_column": {"action": _SWITCH, "help": "whether the first column labels the rows"},
    "skip_rows": {"type": _whole(0), "metavar": "N", "help": "lines to drop from the top"},
}


def program() -> argparse.ArgumentParser:
    """The parser. `module` in its result names the file of this package that runs the command."""
    parser = argparse.ArgumentParser(
        prog="jaxals",
        description="Randomized sketching solvers for Ax = b.",
        epilog="For a first figure: jaxals compare ch8-8-b1 --out compare.png",
    )
    parser.add_argument("--version", action="version", version=f"jaxals {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(module=module)
        return command

    summary = "Compare SP, PS and ALS over seeds and penalties, in a table and a figure."
    _of_compare(add("compare", "compare", summary))
    _of_solve(add("solve", "solve", "Solve Ax = b, or a least-squares problem."))
    add("list", "listing", "Print the methods and the built-in problems.")
    return parser


def _of_compare(parser: argparse.ArgumentParser) -> None:
    _of_source(parser)
    add, positive = parser.add_argument, _real("(0, inf)")
    add("--out", default="compare.png", metavar="FIGURE", help="PNG, PDF or SVG (compare.png)")
    add("--method", default="RK", metavar="NAME", help="any method of `jaxals list` (RK)")
    add(
        "--with",
        dest="rivals",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help=f"also run these: {', '.join(RIVALS)}; with options, as in conjugate:memory=5",
    )
    add(
        "--sampler",
        type=lambda name: name.replace("-", "_"),
        choices=_SAMPLERS,
        metavar="NAME",
        help=f"replaces the method's rule: {', '.join(_SAMPLERS)}",
    )
    add("--size", type=_whole(1), metavar="P", help="the size of a block or a Gaussian sketch")
    add("--tau", type=_whole(1), metavar="N", help="the sample of a greedy rule (10)")
    add(
        "--rho",
        type=positive,
        nargs="+",
        default=_STRENGTHS,
        metavar="R",
        help="the penalties, as values of rho M (0.1 0.3 1 3 10 100)",
    )
    add("--c", type=positive, default=1.0, help="multiplies rho after each step (1)")
    add("--seeds", type=_whole(1, 2**31), default=8, metavar="N", help="runs of each kind (8)")
    add("--tol", type=_real("[1e-16, 1)"), default=1e-6, help="the relative error to reach (1e-6)")
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--seconds",
        type=positive,
        default=20.0,
        metavar="S",
        help="the time for steps, at most (20)",
    )
    length.add_argument("--steps", type=_whole(1), metavar="N", help="the steps of each run")
    add("--checkpoint", metavar="FOLDER", help="keep the work here, and resume from it")
    add("--progress", action=_SWITCH, help="a bar (on a terminal)")
    add("--no-cache", dest="cache", action="store_false", help="keep no compiled code on disk")


def _of_solve(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit status: 0 converged, 1 not converged, 2 bad input."
    _of_source(parser)
    add, size = parser.add_argument, _real("[0, inf)")
    add("--out", metavar="FILE", help=f"write x to a file: {', '.join(SOLUTION_SUFFIXES)}")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--rtol", type=size, metavar="R", help="relative tolerance (full accuracy)")
    add("--atol", type=size, default=0.0, metavar="A", help="absolute tolerance (0)")
    add("--max-steps", type=_whole(0), metavar="N", help="stop after this many steps")
    add("--lstsq", "--least-squares", action="store_true", help="minimise |Ax - b|")
    add("--ridge", type=size, metavar="L", help="minimise |Ax - b|^2 + L |x|^2")
    add("--assume-a", choices=["pos"], help="A is positive definite")
    add("--progress", action=_SWITCH, help="a bar (on a terminal)")


def _of_source(parser: argparse.ArgumentParser) -> None:
    """Adds SOURCE, --rhs and every option of the readers."""
    parser.add_argument("source", metavar="SOURCE", help="a file, or a problem of `jaxals list`")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--rhs", metavar="FILE", help="read b from this file")
    either.add_argument("--plant", action="store_true", help="set b = Ax for a random x")
    parser.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="of every draw (0)")
    of_source = parser.add_argument_group("reading SOURCE", "Each is worked out if left unset.")
    of_rhs = parser.add_argument_group(
        "reading b", "--rhs takes SOURCE's encoding, delimiter and decimal mark unless set here."
    )
    for name, keywords in READER_OPTIONS.items():
        of_source.add_argument(f"--{dashed(name)}", **keywords)
        of_rhs.add_argument(f"--rhs-{dashed(name)}", **keywords)
    of_source.add_argument(
        "--columns",
        metavar="LIST",
        help="the columns that are A: names or numbers, as in x,y or 2,3",
    )
    of_source.add_argument("--drop-columns", metavar="LIST", help="columns to leave out of A")
    of_source.add_argument("--features", type=_whole(1), metavar="N", help="a LIBSVM file's width")
    of_source.add_argument(
        "--max-bytes",
        type=_whole(1),
        metavar="N",
        help="the memory that a file may ask for (2 GiB)",
    )
    of_rhs.add_argument(
        "--rhs-column", metavar="COLUMN", help="the column that is b: a name, a number, or -1"
    )
    of_rhs.add_argument(
        "--find-rhs", action=_SWITCH, help="whether to pick up a b that comes with SOURCE"
    )
