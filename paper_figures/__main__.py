"""The command line."""

import argparse
import importlib
import time
from pathlib import Path

import jax

import jaxals
from paper_figures import NAMES, _curves, _gallery, _style
from paper_figures._runs import Options


def parser() -> argparse.ArgumentParser:
    """The options."""
    found = argparse.ArgumentParser(
        prog="python -m paper_figures",
        description="Draws one figure for each claim of the paper, as PNG, PDF and CSV.",
    )
    add = found.add_argument
    add("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
    add("--quick", action="store_true", help="fewer panels and seeds, and no useful timings")
    add("--out", type=Path, metavar="DIR", help="where to write (default: figures)")
    add("--data", type=Path, metavar="DIR", help="a folder of matrices to add to `collection`")
    add("--seed", type=int, default=0, help="of the problems and the runs (default: 0)")
    add("--gallery", action="store_true", help="redraw paper_figures/README.md and its pictures")
    return found


def main() -> None:
    """Measures, draws and judges each figure that is asked for."""
    command = parser()
    given = command.parse_args()
    if unknown := [name for name in given.names if name not in NAMES]:
        command.error(f"there is no figure {unknown[0]!r}; choose from {', '.join(NAMES)}")
    if given.data is not None and not given.data.is_dir():
        command.error(f"--data must be a folder of matrices, but {given.data} is not a folder")
    if not 0 <= given.seed < 2**31:
        command.error(f"--seed must be from 0 to 2^31 - 1, got {given.seed}")
    if given.gallery and (given.quick or given.out or given.seed):
        command.error("--gallery keeps the full runs of seed 0; drop --quick, --out and --seed")
    out = _gallery.FOLDER if given.gallery else given.out or Path("figures")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        command.error(f"--out must be a folder that can be written: {error}")

    jaxals.configure(devices=1)
    if given.quick:  # nearly all of a quick run is compiling
        jax.config.update("jax_disable_most_optimizations", True)
    options = Options(given.quick, given.data, given.seed)
    for name in dict.fromkeys(given.names or NAMES):
        script, start = importlib.import_module(f"paper_figures.{name}"), time.perf_counter()
        _curves.write(script.measure(options), out / f"{name}.csv")
        curves = _curves.read(out / f"{name}.csv")
        _style.save(script.draw, curves, out / name, pdf=not given.gallery)
        print(f"{out / name}.png ({time.perf_counter() - start:.0f} s)")
        print(f"  {script.verdict(curves)}", flush=True)
        if given.gallery:
            _gallery.note_machine(name)
    if given.gallery:
        _gallery.PAGE.write_text(_gallery.page(), encoding="utf-8")


if __name__ == "__main__":
    main()
