"""`jaxals solve`, and the reading that it shares with `compare`."""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest

import jaxals

T = np.array([[1.0, 0], [0, 1], [1, 1]])


@pytest.fixture(autouse=True)
def files(cli):
    np.savetxt("T.csv", T, delimiter=",", fmt="%.1f")
    np.savetxt("b.txt", [1, 2, 3])
    np.savetxt("noisy.txt", [1, 1, 0])


def test_json(cli):
    status, out, _ = cli("solve T.csv --rhs b.txt --rtol 1e-10 --json")
    report = json.loads(out)
    assert (status, report["converged"], report["status"]) == (0, True, "converged")
    np.testing.assert_allclose(report["x"], [1, 2], rtol=1e-9)
    assert report["residual_norm"] <= 1e-10 * 14**0.5
    assert (report["shape"], report["planted"]) == ([3, 2], False)


@pytest.mark.parametrize("name", ["x.npy", "x.MTX", "x.csv", "x.txt"])
def test_written_solution_reads_back_exactly(cli, name):
    x = json.loads(cli("solve T.csv --rhs b.txt --json").out)["x"]
    assert cli(f"solve T.csv --rhs b.txt --out {name}").status == 0
    np.testing.assert_array_equal(jaxals.io.load_rhs(name), x)


def test_no_solution_points_to_least_squares(cli):
    status, out, _ = cli("solve T.csv --rhs noisy.txt")
    assert status == 1
    assert "--lstsq" in out


def test_options_reach_the_solver(cli, monkeypatch):
    seen = {}

    def lstsq(A, b, **options):
        seen.update(options)
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxals, "lstsq", lstsq)
    status, _, _ = cli("solve T.csv --ridge 2 --atol 3 --max-steps 1e3 --progress --out x.npy")
    assert [seen[name] for name in ("ridge", "atol", "max_steps", "progress")] == [2, 3, 1000, True]
    assert status == 130
    assert not Path("x.npy").exists()


def test_least_squares_on_two_columns(cli):
    np.save("B.npy", [[1, 1], [2, 1], [3, 0]])
    status, out, _ = cli("solve T.csv --rhs B.npy --lstsq --rtol 1e-9 --out X.npy")
    assert status == 0
    assert "column 2: converged" in out
    assert f"|b - Ax| = {2 / 3**0.5:.3g}" in out
    np.testing.assert_allclose(np.load("X.npy"), [[1, 1 / 3], [2, 1 / 3]], rtol=1e-7)


def test_least_squares_on_public_data_is_exact_by_default(cli, data):
    path = data / "matrices" / "well1033.mtx"
    A, b = jaxals.io.load(path)
    report = json.loads(cli(f"solve {path} --lstsq --json").out)
    assert report["steps"] < 10
    assert 50 < report["condition_estimate"] < 500
    assert report["error_estimate"] < 1e-10
    np.testing.assert_allclose(report["x"], np.linalg.lstsq(A.toarray(), b)[0], atol=1e-8)


def test_planting_is_announced(cli):
    status, out, err = cli("solve T.csv --json --seed 3 --rtol 1e-9")
    assert status == 0
    assert "planted" in err
    np.testing.assert_allclose(json.loads(out)["x"], jaxals.problems.planted(T, seed=3).x, 1e-7)


def test_reader_flags_and_reports(cli):
    Path("sheet.csv").write_text("9;9\nu;y;v\n1,000;1;0\n0;2;1,000\n1;3;1\n", "utf-16")
    status, out, err = cli("solve sheet.csv --skip-rows 1 --decimal , --rhs-column y --json")
    assert status == 0
    assert "sheet.csv: skipped" in err
    np.testing.assert_allclose(json.loads(out)["x"], [1, 2], rtol=1e-4)

    Path("loads.txt").write_text("1,000\n2,000\n3,000\n")
    assert "--rhs-decimal" in cli("solve T.csv --rhs loads.txt").err
    out = cli("solve T.csv --rhs loads.txt --rhs-decimal . --rhs-delimiter ';' --json").out
    np.testing.assert_allclose(json.loads(out)["x"], [1000, 2000], rtol=1e-4)


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_every_reader_option_is_a_flag(cli, command):
    manual = re.findall(r"--[\w-]+", cli(f"{command} --help").out)
    for name in set(inspect.signature(jaxals.io.load).parameters) - {"path", "report"}:
        assert f"--{name.replace('_', '-')}" in manual


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("T.csv --rhs missing.txt", "missing.txt"),
        ("b.txt --rhs short.npy", "b has 2 rows, but A has 3"),
        ("T.csv --rhs-header", "--rhs-header describes the file of --rhs"),
        ("T.csv --out T.csv", "it is an input"),
        ("missing.csv --out nowhere/x.npy", "cannot write"),
        ("T.csv --rtol -1", "--rtol"),
        ("T.csv --assume-a pos", "square"),
        ("cut.mtx", "cut.mtx"),
        (".", "is a folder"),
    ],
)
def test_bad_input(cli, arguments, words):
    np.save("short.npy", [1.0, 2.0])
    Path("cut.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1\n")
    status, out, err = cli(f"solve {arguments}")
    assert (status, out) == (2, "")
    assert words in err
