"""A dense A whose rows are divided over devices."""

import json
import os
import subprocess
import sys
from pathlib import Path


def test_no_device_holds_all_of_the_matrix():
    here = Path(__file__).parent
    done = subprocess.run(
        [sys.executable, here / "sharded.py"],
        env=os.environ | {"PYTHONPATH": str(here.parent.parent)},
        capture_output=True,
        text=True,
        timeout=240,
        check=True,
    )
    report = json.loads(done.stdout)
    assert set(report) == {"run", "solve"}
    for found in report.values():
        assert found["error"] < 1e-4
        assert found["share"] < 1
