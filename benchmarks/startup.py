"""The command line from start to exit, against importing JAX, pyplot and scipy.sparse.

The aim for `compare` is at most 3 times the imports on its first run, and 2 times later"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import Cases, Rows, shown

_IMPORTS = ("-c", "import jax, matplotlib.pyplot, scipy.sparse")
_ROUNDS = 2


def seconds(cache: Path, *arguments: str) -> float:
    """The time of one Python process, which may keep bytecode as an installed package does."""
    unset = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["JAXALS_CACHE_DIR"] = str(cache)
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def command_line() -> Rows:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        compare = ("-m", "jaxals", "compare", "ch8-8-b1", "--out", str(folder / "compare.png"))
        commands = {
            "imports": _IMPORTS,
            "compare, first run": compare,
            "compare, later run": compare,
            "--help": ("-m", "jaxals", "--help"),
        }
        seconds(folder, "-c", "import matplotlib.pyplot, jaxals._cli.compare")  # writes bytecode
        rounds = [
            [seconds(folder / str(turn), *command) for command in commands.values()]
            for turn in range(_ROUNDS)
        ]
    best = dict(zip(commands, map(min, zip(*rounds, strict=True)), strict=True))
    peer = best.pop("imports")
    return [
        (f"{label}: {shown(own)}", "the imports", shown(peer), f"{own / peer:.3g}", "")
        for label, own in best.items()
    ]


def cases() -> Cases:
    yield "ch8-8-b1, with a figure", command_line
