"""The folder of `jaxals compare --checkpoint`: the pace, and a file for each sweep."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxals._cli.run_length import Pace
from jaxals._cli.terminal import say
from jaxals._tools import files

_PLAN = "plan.json"


def prepare(name: str) -> Path:
    """Makes the folder, and checks that it can be written."""
    folder = files.as_path(name, "--checkpoint")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--checkpoint names a folder, but {name} is a file; choose another name")
    folder.mkdir(exist_ok=True)
    files.check_writable(folder / _PLAN)
    return folder


def pace(folder: Path, settings: dict[str, Any], choose: Callable[[], Pace]) -> Pace:
    """The pace that the folder holds, or a new one. Timings vary, so it is chosen only once."""
    path = folder / _PLAN
    if not path.exists():
        chosen = choose()
        with files.whole(path) as file:
            file.write(json.dumps({"settings": settings, "pace": chosen}).encode())
        return chosen
    try:
        plan = json.loads(path.read_bytes())
        kept = Pace(*plan["pace"])
        changed = [name for name in settings if plan["settings"][name] != settings[name]]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a plan of jaxals compare; name another folder") from None
    if changed:
        raise ValueError(
            f"the checkpoint {folder} was made with other {' and '.join(changed)}; repeat that "
            "command, or name another folder"
        )
    say(f"resuming from {folder}")
    return kept
