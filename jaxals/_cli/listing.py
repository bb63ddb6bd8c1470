"""`jaxals list`."""

import argparse

from jaxals import catalogue, problems
from jaxals._cli.terminal import show, table

SUMMARY = "Print the paper's methods and the built-in problems."


def declare(parser: argparse.ArgumentParser) -> None:
    """The command has no arguments."""


def run(arguments: argparse.Namespace) -> int:
    """Prints both lists."""
    methods = [("method", "short", "update", "sketches", "rule")]
    methods += [
        (entry.name, entry.abbreviation or "", entry.update.upper(), entry.family, entry.rule)
        for entry in catalogue.ENTRIES.values()
    ]
    show(table(methods) + "\n")
    show(table([("problem", ""), *problems.NAMES.items()]))
    show("\nFor example: jaxals compare ch8-8-b1 --method ASKM")
    return 0
