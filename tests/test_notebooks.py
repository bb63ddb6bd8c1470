"""Every notebook runs in an empty namespace, and is stored with its outputs."""

import json
import os
import re

import nbformat
import pytest

from notebooks import refresh

PATHS = sorted(refresh.FOLDER.glob("*.ipynb"))


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def summary(notebook):
    """What each cell printed or showed. A picture counts only as being there."""
    return [
        [
            "picture" if "image/png" in out.get("data", {}) else out.get("text") or out.data
            for out in cell.outputs
        ]
        for cell in code_cells(notebook)
    ]


def test_a_run_gives_the_stored_outputs(monkeypatch):
    # Nearly all the time would go on importing and compiling: share a kernel, and optimise less.
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
    monkeypatch.setenv("XLA_FLAGS", flags.strip())
    notebooks = {path.name: nbformat.read(path, as_version=4) for path in PATHS}
    stored = {name: summary(notebook) for name, notebook in notebooks.items()}
    fewer_collections = nbformat.v4.new_code_cell("import gc; gc.set_threshold(100_000, 20, 100)")
    together = nbformat.v4.new_notebook(cells=[fewer_collections])
    for name, notebook in notebooks.items():
        for cell in code_cells(notebook):
            cell.update(outputs=[], id=f"{name[0]}-{cell.id}")
        together.cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
    refresh.execute(together)
    fresh = {name: summary(notebook) for name, notebook in notebooks.items()}
    assert len(fresh) == 8
    assert fresh == stored, "run python notebooks/refresh.py"


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_the_stored_notebook_is_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert notebook.metadata == refresh.METADATA
    assert not any(cell.metadata for cell in notebook.cells)
    assert not any(out.get("name") == "stderr" for cell in cells for out in cell.outputs)
    shown = json.dumps(summary(notebook))
    assert "picture" in shown
    assert not re.search(r"/\w+/|0x[0-9a-f]{6}", shown)
    assert path.stat().st_size < 150_000
    links = re.findall(r"\]\(([^)#]+)", "".join(cell.source for cell in notebook.cells))
    assert [link for link in links if not (path.parent / link).exists()] == []
