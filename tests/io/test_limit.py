"""`max_bytes` bounds what a load and a first solve take, and not only the array that results."""

import gzip
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.io

import jaxals
from jaxals import io
from jaxals.io import _market_scan, _source

MARKET = "%%MatrixMarket matrix coordinate real general\n"
CAPPED = """
import os, resource, sys
from jaxals import io

used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, resource.getrlimit(resource.RLIMIT_AS)[1]))
for path in sys.argv[1:]:
    try:
        io.load(path)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_small_files_that_ask_for_much_are_refused_under_a_cap(write):
    paths = [
        write(MARKET + "200000000 200000000 1\n1 1 1\n", "a.mtx"),
        write("1 200000000:1\n", "a.svm"),
        write(gzip.compress(b"1,2\n" * 2**18) * 128, "a.csv.gz"),
    ]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, message in zip(paths, done.stdout.splitlines(), strict=True):
        assert message.startswith(str(path))
        assert "limit of 2,147,483,648" in message
        assert "--max-bytes" in message


def test_a_large_text_is_refused_by_its_size(write):
    with (path := write("1,2\n" * 2**15, "a.csv")).open("r+b") as file:
        file.truncate(6 * 10**7)
    with pytest.raises(
        ValueError, match=r"needs 18.,...,... bytes"
    ):  # three bytes for each in the file
        io.load(path, max_bytes=2 * 10**7)


N = 4000
FILES = {
    "short lines": "1,2\n" * N,
    "labels": "".join(f"row {k};1,5\n" for k in range(N)),
    "one line": "12 " * N,
    "complex": "1 2 3 4 5 6 7 8 9 1j\n" * (N // 10),
    "wide characters": "# \U0001f600\n" + "0.12345678901234567\n" * N,
    "libsvm": "1 1:1 2:1 3:1\n" * N,
    "market": MARKET + f"2 2 {N}\n" + "1 1 1D0\n" * N,
    "empty rows": MARKET + f"{50 * N} 2 1\n1 1 1\n",
    "empty columns": MARKET + f"2 {50 * N} 1\n1 1 1\n",
    "elements": f"t\n1\npse 99 1 99 0\n(2I4) (99I3)\n1 100\n{' '.join(map(str, range(1, 100)))}",
    "cells": {"A": np.eye(2), "c": np.full(N // 4, 1, object)},
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_a_limit_below_what_is_taken_refuses(write, monkeypatch, content):
    path = write(content if isinstance(content, str) else "")
    if isinstance(content, dict):
        scipy.io.savemat(path, content, appendmat=False)
    monkeypatch.setattr(_source, "_UNCOUNTED", 0)
    monkeypatch.setattr(_market_scan, "_CHUNK", 1000)
    jaxals.lstsq(np.eye(2), np.ones(2))  # what is imported and compiled once does not count
    tracemalloc.start()
    try:
        A, _ = io.load(path, report=len)
        if max(A.shape) > N:
            jaxals.lstsq(A, np.ones(A.shape[0]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    with pytest.raises(ValueError, match="--max-bytes"):
        io.load(path, max_bytes=peak, report=len)
    assert io.load(path, max_bytes=10 * peak, report=len)[0].shape == A.shape
