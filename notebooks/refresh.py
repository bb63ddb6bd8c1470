"""Runs notebooks and stores their outputs: `python notebooks/refresh.py [NOTEBOOK ...]`."""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(notebook: nbformat.NotebookNode) -> None:
    """Runs a notebook on this checkout, and leaves nothing in it that names the machine."""
    search = [str(FOLDER.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    env = os.environ | {
        "PYTHONPATH": os.pathsep.join(search),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    client = nbclient.NotebookClient(notebook, record_timing=False, coalesce_streams=True)
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # a private socket file, in place of open ports
            client.config.KernelManager.transport = "ipc"
            client.config.KernelManager.ip = str(Path(folder, "kernel"))
        client.execute(env=env)
    notebook.metadata = nbformat.from_dict(METADATA)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        notebook = nbformat.read(path, as_version=4)
        execute(notebook)
        nbformat.write(notebook, path)
