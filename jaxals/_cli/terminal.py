"""Text to and from the terminal."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence

from jaxals._tools import checks


def printable(text: str) -> str:
    """Text without control characters or a file name's undecodable bytes."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def say(message: str) -> None:
    """Prints a remark on stderr, so that stdout holds the result alone."""
    print(printable(message), file=sys.stderr)


def show(text: str) -> None:
    """Prints a result, whatever the encoding of stdout."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), flush=True)


def table(rows: Sequence[Sequence[str]], align: str = "<") -> str:
    """Rows as aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{align}{width}}" for cell, width in zip(row, widths, strict=True)
        ).rstrip()
        for row in rows
    )


def counted(number: int, noun: str) -> str:
    """Such as "1 seed" or "1,040 zero rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def real(interval: str) -> Callable[[str], float]:
    """The type of a flag that takes a number in an interval such as "(0, 1)"."""

    def number(text: str) -> float:
        value = float(text)
        try:
            return float(checks.scalar("it", value, interval))
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return number


def whole(least: int, most: int = 2**62) -> Callable[[str], int]:
    """The type of a flag that takes an integer, which may be written as 1e6."""

    def integer(text: str) -> int:
        value = int(text) if text.isdigit() else float(text)
        if not (least <= value <= most and value == math.floor(value)):
            raise argparse.ArgumentTypeError(
                f"it must be a whole number from {least} to {most:,}, got {text}"
            )
        return int(value)

    return integer
