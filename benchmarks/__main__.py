"""Runs the benchmarks and prints a Markdown table for each."""

import argparse
import importlib
import os
import platform

import jax

import jaxals

SECTIONS = (
    "steps",
    "sweeps",
    "by_hand",
    "shortcuts",
    "compiling",
    "studies",
    "updates",
    "options",
    "counts",
    "families",
    "scaling",
    "gradients",
    "solvers",
    "hard_solves",
    "nonlinear",
    "files",
    "memory",
    "startup",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--plain", action="store_true", help="float64, but no jaxals.configure()")
    parser.add_argument("--only", default="", metavar="TEXT", help="cases whose name holds TEXT")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    if arguments.plain:
        jax.config.update("jax_enable_x64", True)
    else:
        jaxals.configure()
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores, "
        f"{jax.device_count()} {jax.default_backend()} device(s), float64"
    )
    for name in arguments.sections or SECTIONS:
        section = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name.capitalize().replace('_', ' ')}\n\n{section.__doc__}.\n")
        print("| case | jaxals | peer | its figure | jaxals / peer | compile |")
        print("| --- | --- | --- | --- | --- | --- |")
        for case, measure in section.cases():
            if arguments.only in case:
                for row in measure():
                    print(f"| {case} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
