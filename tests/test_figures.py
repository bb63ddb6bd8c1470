"""The figures, drawn by their own command in quick mode, and the committed gallery."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from paper_figures import NAMES, _gallery, synthetic
from paper_figures.__main__ import main
from paper_figures._curves import Curve

ROOT = Path(__file__).parents[1]
VERDICTS = {
    "synthetic": ["did not hold"],
    "collection": ["did not hold"],
    "theorems": ["held"],
    "cesaro": ["held"],
    "limit": ["held"],
    "plane": ["did not hold"],
    "samplers": ["held", "did not hold"],  # in steps, and in flops
    "special_cases": ["held"],
    "continuity": ["held"],
    "noise": ["held in part"],
    "learning": ["held"],
    "constants": ["did not hold"],
    "conditioning": ["held"],
    "inconsistent": ["held"],
    "extensions": ["held in part"],
}
QUICK_VERDICTS = VERDICTS | {"noise": ["held"]}  # it leaves out the cases in which the claim fails


def verdicts(texts):
    found = (re.findall(r"(held in part|held|did not hold)\.", text.lower()) for text in texts)
    return dict(zip(NAMES, found, strict=True))


def figures(*arguments):
    command = [sys.executable, "-W", "error", "-m", "paper_figures", "--quick"]
    done = subprocess.run([*command, *map(str, arguments)], cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done


def rows(path, **wanted):
    with path.open(encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def points(path, **wanted):
    return np.array([(float(row["x"]), float(row["y"])) for row in rows(path, **wanted)]).T


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    data, out = tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("out") / "new"
    np.save(data / "wide.npy", [[1.0, 0, 1], [0, 1, 1]])
    np.save(data / "wide_b.npy", [1.0, 1])
    (data / "cut.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1\n")
    return out, figures("--out", out, "--data", data)


# One test for all the figures, since each worker of a parallel run would draw them again.
def test_the_quick_set(drawn, tmp_path):
    out, done = drawn
    for name in NAMES:
        with Image.open(out / f"{name}.png") as image:
            assert image.width >= 900 and np.std(image.convert("L")) > 10, name
        pdf = (out / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and pdf.rstrip().endswith(b"%%EOF"), name
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf, name
        assert re.search(rb"/MediaBox \[ 0 0 (244.8|504) ", pdf), name  # 3.4 or 7 inches
        assert np.isfinite(points(out / f"{name}.csv")[1]).sum() > 5, name
    assert verdicts(done.stdout.decode(errors="replace").splitlines()[1::2]) == QUICK_VERDICTS

    panels = {row["panel"] for row in rows(out / "collection.csv")}
    assert panels == {"ch8-8-b1, 1568 x 64", "wide, 2 x 3"}
    assert b"skipping cut.mtx" in done.stderr
    assert points(out / "collection.csv", panel="wide, 2 x 3", series="SP")[1, -1] < 1e-8

    t, second = points(out / "continuity.csv", panel="the step", series="PS, \u03c1 = 100")
    A = np.array([[[1, 0], [1, value]] for value in t])
    step = A.mT @ np.linalg.solve(A @ A.mT + np.eye(2) / 100, A.sum(axis=2, keepdims=True))
    np.testing.assert_allclose(second, step[:, 1, 0], rtol=1e-4, atol=1e-7)

    rho, printed = points(out / "constants.csv", panel="eq. 46", series="printed")
    np.testing.assert_allclose(printed, 100 * (1 + rho) / (1 + 100 * rho), rtol=1e-4)

    mean, exact, bound = (
        points(out / "theorems.csv", y_name="|x - x*|²", series=series)[1]
        for series in ("ALS, mean of runs", "exact expectation", "bound")
    )
    np.testing.assert_allclose(mean, exact, rtol=0.4)
    assert (exact < bound).all()

    figures("limit", "--out", tmp_path)
    for suffix in ("csv", "png", "pdf"):
        assert (tmp_path / f"limit.{suffix}").read_bytes() == (out / f"limit.{suffix}").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nosie"], "no figure 'nosie'; choose from synthetic"),
        (["--data", __file__], "is not a folder"),
        (["--out", __file__], "--out must be a folder"),
        (["--seed", "-1"], "--seed must be"),
        (["--jobs", "0"], "--jobs must be"),
        (["--gallery", "--quick"], "drop --quick"),
    ],
)
def test_bad_arguments(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["paper_figures", *arguments])
    with pytest.raises(SystemExit) as stop:
        main()
    assert stop.value.code == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("ratio", "opening"), [(0.5, "Held."), (2, "Did not hold.")])
def test_a_verdict_follows_its_numbers(ratio, opening):
    names = ["SP", "PS, c = 1", "ALS, c = 1", "PS, c = 1.01", "ALS, c = 1.01"]
    curves = [
        Curve("one", name, ("passes", "error"), np.array([0, end]), np.array([1, 1e-10]))
        for name, end in zip(names, [100] + [100 * ratio] * 4, strict=True)
    ]
    text = synthetic.verdict(curves)
    assert text.startswith(opening)
    assert f"{ratio} times SP's passes" in text


def test_the_gallery_matches_its_numbers():
    page = _gallery.PAGE.read_text(encoding="utf-8")
    assert page == _gallery.page(), "run python -m paper_figures --gallery"
    paragraphs = re.findall(r"\*\*Verdict\.\*\*(.*?)\n\n", page, re.DOTALL)
    assert verdicts(text.replace("\n", " ") for text in paragraphs) == VERDICTS
    for name in NAMES:
        assert f"(gallery/{name}.png)" in page
        assert (_gallery.FOLDER / f"{name}.png").stat().st_size < 250_000
