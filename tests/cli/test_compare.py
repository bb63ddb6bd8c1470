"""`jaxals compare`. The cases share one shape and one length, and so one compile."""

import os
import re
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

import jaxals
from jaxals._cli.flags import RIVALS

ORTHOGONAL = 30 * np.eye(6, 4)
TALL = np.random.default_rng(0).standard_normal((6, 4))
SMALL = "--sampler cyclic --seeds 2 --rho 1 9"


def rows(out):
    lines = re.findall(r"^ *(?:SP|PS|ALS) .*", out.replace("not reached", "never"), re.MULTILINE)
    return {(cells[0], cells[1]): cells[2:] for cells in map(str.split, lines)}


def test_table_and_figure_for_orthogonal_rows(cli):
    np.save("cost_$a^$.npy", ORTHOGONAL)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        status, out, err = cli(f"compare 'cost_$a^$.npy' {SMALL} --out figure.svg")
    assert status == 0
    assert "planted" in err
    assert "A has 2 zero rows" in out
    assert "Not every run" not in out
    table = rows(out)
    assert table["SP", "inf"][1:4] == ["4", "1.00", "2/2"]
    for strength in (1, 9):
        rho, steps, *_ = table["PS", str(strength)]
        assert float(rho) == pytest.approx(strength / 900, rel=0.01)
        passes = np.log(1e6) / np.log(1 + strength)  # a pass divides the error by 1 + rho M
        assert abs(int(steps) - 6 * passes) <= 6
    assert "cost_$a^$.npy: 6 x 4, 2 zero rows, planted solution" in Path("figure.svg").read_text()


def test_inconsistent_and_rank_deficient(cli):
    A, b = TALL * [1, 1, 1, 0], np.arange(6.0)
    np.savez("data.npz", A=A, b=1e-200 * b)
    status, out, _ = cli(f"compare data.npz {SMALL} --steps 450")
    x_star, x = np.linalg.lstsq(A, b)[0], np.zeros(4)
    for k in range(450):
        x -= (A[k % 6] @ x - b[k % 6]) / (A[k % 6] @ A[k % 6]) * A[k % 6]
    assert status == 0
    assert "rank 3 with 4 columns" in out
    assert f"|Ax - b| = {np.linalg.norm(A @ x_star - b) / np.linalg.norm(b):.2g} |b|" in out
    assert "Not every run reached 1e-06: b is inconsistent" in out
    error = np.linalg.norm(x - x_star) / np.linalg.norm(x_star)
    assert rows(out)["SP", "inf"][1:] == ["never", "-", "0/2", f"{error:.1e}"]
    assert Path("compare.png").read_bytes().startswith(b"\x89PNG")


def test_interrupt_then_resume(cli, monkeypatch):
    np.save("A.npy", TALL)
    command, sweep = f"compare A.npy {SMALL} --steps 450 --out f.svg", jaxals.sweep

    def interrupted(method, *args, **options):
        if method.name == "als":
            raise KeyboardInterrupt
        return sweep(method, *args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(jaxals, "sweep", interrupted)
        status, _, err = cli(f"{command} --checkpoint kept")
    assert status == 130
    assert "resumes from kept" in err
    assert sorted(path.name for path in Path().rglob("*.*")) == [
        "A.npy",
        "plan.json",
        "ps.npz",
        "sp.npz",
    ]
    resumed = cli(f"{command} --checkpoint kept")
    assert "resuming" in resumed.err
    assert resumed[:2] == cli(command)[:2]
    assert "other --seed" in cli(f"{command} --checkpoint kept --seed 1").err
    np.save("A.npy", TALL[::-1])
    assert "other data" in cli(f"{command} --checkpoint kept").err


def test_short_time_is_admitted(cli, monkeypatch):
    np.save("A.npy", TALL)
    sweep = jaxals.sweep

    def shortened(method, system, key, steps, **options):
        """The start of the sweep that the other cases have compiled."""
        whole = sweep(method, system, key, 450, **options)
        return whole.replace(values=whole.values[..., : steps + 1], steps=whole.steps[: steps + 1])

    monkeypatch.setattr(jaxals, "sweep", shortened)
    status, out, _ = cli(f"compare A.npy {SMALL} --seconds 1e-9 --out f.svg")
    assert status == 0
    assert "20 steps each" in out
    assert "cut to fit" in out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.mtx", "missing.mtx: no such file"),
        ("nothing", "nor a built-in problem"),
        ("gaussian:0x3", "Cannot build"),
        ("gaussian --header", "--header describes a file"),
        ("missing.mtx --out nowhere/f.png", "cannot write nowhere/f.png"),
        ("A.npy --out f.xyz", "must end in .png"),
        ("A.npy --checkpoint A.npy", "names a folder"),
        ("A.npy --method ASKN", "did you mean"),
        ("A.npy --method ARCD-PD", "positive definite"),
        ("A.npy --method ASKM --tau 7", "tau must be at most 6"),
        ("A.npy --size 2", "takes no size"),
        ("A.npy --rho 0", "must be positive"),
        ("A.npy --seeds 1.5", "whole number"),
        ("A.npy --tol nan", "--tol"),
        ("A.npy --rhs zero.npy --rhs-column 1", "no x fits b better"),
        ("zero.npy", "every entry of A is zero"),
        ("nan.npy", "A must be finite, but it holds NaN"),
    ],
)
def test_bad_input(cli, arguments, words):
    for name, factor in {"A": 1, "zero": 0, "nan": np.nan}.items():
        np.save(name, factor * TALL)
    status, out, err = cli(f"compare {arguments}")
    assert (status, out) == (2, "")
    assert words in err
    assert not Path("compare.png").exists()


def test_list(cli):
    status, out, _ = cli("list")
    assert status == 0
    assert re.search(r"^augmented-sampling-kaczmarz-motzkin +ASKM +ALS +rows +greedy$", out, re.M)
    names = {*jaxals.catalogue.ENTRIES, *jaxals.catalogue.OTHERS, *jaxals.problems.NAMES}
    assert names <= set(re.findall(r"^\S+", out, re.M))  # whole names: most are parts of others


def test_other_methods_stand_beside_the_three(cli):
    np.save("A.npy", ORTHOGONAL)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        status, out, _ = cli(f"compare A.npy {SMALL} --with conjugate:memory=2 --out figure.svg")
    assert status == 0
    assert re.search(r"conjugate:memory=2 +- +- +4 +1.00 +2/2", out)  # a step for each row
    assert "conjugate:memory=2" in Path("figure.svg").read_text()
    for flags, words in [
        ("--with point-saga --sampler cyclic", "can diverge"),
        ("--with saga", "is not one of point-saga"),
        ("--with conjugate:depth=2", "takes memory"),
        ("--method nesterov", "use --with nesterov"),
    ]:
        status, _, err = cli(f"compare A.npy {flags}")
        assert status == 2 and words in err


def test_help_names_every_update_of_the_catalogue():
    others = jaxals.catalogue.OTHERS.values()
    assert list(RIVALS) == [e.name for e in others if e.update not in ("sp", "ps", "als")]


@pytest.mark.parametrize("flag", ["", "--no-cache"])
def test_the_cache_is_on_while_the_command_works_unless_refused(cli, monkeypatch, flag):
    before, seen = dict(jax.config.values), []

    def named(name):
        seen.append(jax.config.jax_compilation_cache_dir)
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxals.problems, "named", named)
    assert cli(f"compare gaussian {flag}").status == 130
    base = Path(os.environ["JAXALS_CACHE_DIR"])
    assert seen == [None if flag else str(base / "compiled")]
    assert any(base.iterdir()) == (not flag)
    assert dict(jax.config.values) == before


@pytest.mark.parametrize("flags", ["", "--method SKM --tau 3 --c 1.01"])
def test_one_sweep_for_short_runs_gives_the_table_of_three(cli, flags):
    np.save("A.npy", TALL)
    command = f"compare A.npy --seeds 2 --rho 1 9 --out f.svg {flags}"
    together, apart = cli(command), cli(f"{command} --checkpoint kept")
    assert "running SP, PS and ALS" in together.err
    assert "running ALS" in apart.err
    assert len(rows(apart.out)) == 5
    assert [row[:-1] for row in rows(together.out).values()] == [
        row[:-1] for row in rows(apart.out).values()
    ]
