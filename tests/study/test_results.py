"""A labelled result: its parts, its costs, its tables, its files and its figures."""

import csv
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxals
from jaxals import io, methods, metrics, plot, sampling, sketches

ODD = r"=a_$b^$ & 5%\ [x]"
STEPS = np.arange(0, 41, 10)
RATES = np.random.default_rng(0).uniform(0.3, 0.6, (2, 2, 3, 1))
RATES[1, 1] = 0.01


@pytest.fixture(scope="module")
def result():
    system = sketches.rows(np.eye(4), np.ones(4))

    def setup(seed, method, rho):
        return method(rho), system, metrics.residual()

    grid = {"method": {"PS": jaxals.ps, ODD: jaxals.ps}, "rho": [0.1, 2]}
    found = jaxals.study(setup, jax.random.key(0), 40, 3, grid, 10)
    return found.replace(values=np.exp(-RATES * STEPS))


def test_select(result):
    one = result.select(method=ODD, rho=np.float32(0.1))
    np.testing.assert_array_equal(one.values, result.values[1, 0])
    np.testing.assert_array_equal(one.cost("seconds"), result.cost("seconds")[1, 0])
    assert one.grid == {} and one.final.x.shape == (3, 4) and one.settings["method"] == ODD
    turned = result.select(method=[ODD, "PS"], rho=[2])
    np.testing.assert_array_equal(turned.mean(), result.mean()[::-1, 1:])
    assert list(turned.grid["method"]) == [ODD, "PS"] and list(turned.grid["rho"]) == [2]
    np.testing.assert_allclose(jax.jit(lambda r: r.mean())(turned), turned.mean())
    for wrong, words in ({"method": "SP"}, "no method = SP"), ({"size": 1}, "the axes are"):
        with pytest.raises(ValueError, match=words):
            result.select(**wrong)


def test_the_summary(result, tmp_path):
    steps = np.ceil(np.log(1e4) / RATES[..., 0])
    steps[1, 1] = np.inf
    np.testing.assert_array_equal(result.steps_to(1e-4), steps)
    np.testing.assert_allclose(result.cost_to(1e-4, "passes"), steps / 4)
    clock = np.interp(steps[0, 1, 2], STEPS, result.cost("seconds")[0, 1, 2])
    assert result.cost_to(1e-4, "seconds")[0, 1, 2] == pytest.approx(clock)

    table, medians = result.summary(1e-4), np.median(steps, axis=-1)
    assert list(table) == ["method", "rho", "steps", "passes", "seconds", "reached"]
    np.testing.assert_array_equal(table["steps"], medians.ravel())
    assert str(table).splitlines()[-1].split() == [*ODD.split(), "2", "-", "-", "-", "0"]
    escaped = r"=a\_\$b\textasciicircum{}\$ \& 5\%\textbackslash{} {[}x{]} & 2 & -- & -- & -- & 0"
    assert escaped in table.latex() and table.latex().startswith(r"\begin{tabular}{llrrrr}")
    io.write_csv(tmp_path / "table.csv", table)
    with open(tmp_path / "table.csv", newline="") as file:
        assert [row["method"] for row in csv.DictReader(file)] == ["PS"] * 2 + [f"'{ODD}"] * 2
    wide = result.summary(1e-4, "steps", across="method")
    assert list(wide)[:3] == ["rho", "PS: steps", "PS: reached"]
    np.testing.assert_array_equal(wide[f"{ODD}: steps"], medians[1])


def test_tables_files_and_xarray(result, tmp_path, monkeypatch):
    io.save(tmp_path / "study.npz", result)
    back = io.restore(tmp_path / "study.npz")
    assert back.settings == result.settings and str(back.summary(0.1)) == str(result.summary(0.1))
    table = io.table(back, ["passes"])
    row = (table["method"] == ODD) & (table["rho"] == 2) & (table["seed"] == 1)
    np.testing.assert_array_equal(table["value"][row], result.values[1, 1, 1])
    np.testing.assert_array_equal(table["passes"][row], STEPS / 4)

    array = back.to_xarray().sel({"method": ODD, "rho": 0.1, "step": 20})
    np.testing.assert_array_equal(array, result.values[1, 0, :, 2])
    assert array.dims == ("seed",) and (array.passes == 5).all()
    both = result.replace(values={"rho": result.values, "x": result.values[..., None]}).to_xarray()
    assert set(both) == {"value.rho", "x"} and both.x.dims[-1] == "x_0"
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        result.to_xarray()


def test_near_values_keep_a_column_each_under_a_grouped_header(result):
    near = result.replace(_axes=(np.arange(2), np.array([1, 1 + 1e-7])))
    table = near.summary(1e-4, "steps", across="rho")
    assert list(table)[1::2] == ["rho = 1: steps", "rho = 1.0000001: steps"]
    above, head = table.latex().splitlines()[2:4]
    assert above.endswith(r"\multicolumn{2}{c}{rho = 1} & \multicolumn{2}{c}{rho = 1.0000001} \\")
    assert head == r"method & steps & reached & steps & reached \\"
    assert str(table).splitlines()[0].split() == ["rho", "=", "1", "rho", "=", "1.0000001"]
    assert list(near.summary(1e-4).latex().split(" & ")).count("1.0000001") == 2
    np.testing.assert_array_equal(near.select(rho=1 + 0.9e-7).values, near.values[:, 1])


def test_latex_of_greek_letters_symbols_and_mathematics(result):
    def table(*labels):
        return result.replace(_texts=(("method", labels),)).summary(1e-4)

    plain, math = (table("λ ≤ 1", r"$x_β^2$ \$ é").latex(math=flag) for flag in (False, True))
    assert r"$\lambda$ $\leq$ 1 &" in plain and r"\$x\_$\beta$\textasciicircum{}2\$" in plain
    assert r"$\lambda$ $\leq$ 1 &" in math and r"$x_\beta ^2$ \$ é &" in math
    assert r"5 \$ &" in table("5 $", "").latex(math=True)
    with pytest.warns(UserWarning, match="'行', which pdfLaTeX may refuse"):
        table("行", "").latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdfLaTeX is not installed")
def test_pdflatex_compiles_a_table(result, tmp_path):
    labelled = result.replace(_texts=(("method", ("λ ≤ 10⁻³ & é", r"$\|x_β\|^2$ 5% [a]")),))
    wide = labelled.summary(1e-4, across="method").latex(math=True)
    body = wide + labelled.summary(1e-4).latex()
    page = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.parametrize("name", ["passes", "flops", "seconds", "x_0", "seed", "step"])
def test_an_axis_keeps_its_name_and_nothing_is_lost(result, name):
    renamed = result.replace(_names=("method", name), values={"x": result.values[..., None]})
    units = ["passes", "flops", "seconds"]
    columns, dataset = io.table(renamed, units), renamed.to_xarray()
    assert set(columns[name]) == set(dataset[name].values) == {0.1, 2} and len(columns) == 8
    assert dataset.x.ndim == len(set(dataset.x.dims)) == 5
    for unit in units:
        kept = f"value.{unit}" if unit == name else unit
        np.testing.assert_array_equal(columns[kept], result.cost(unit).ravel())
        np.testing.assert_array_equal(dataset[kept], result.cost(unit))


def test_xarray_gets_a_copy_that_can_be_changed(result):
    array = result.replace(values=jax.device_put(result.values)).to_xarray()
    array /= 2
    array.passes.values[...] = 0
    np.testing.assert_array_equal(2 * array, result.values)


@pytest.mark.parametrize("unit", ["passes", "flops", "seconds"])
def test_curves_against_cost(result, unit):
    ax = plot.convergence(result, x=unit, ax=Figure().subplots())
    seconds = np.median(result.cost("seconds")[1, 0], axis=0)
    across = {"passes": STEPS / 4, "flops": STEPS * (4 * 4 + 4), "seconds": seconds}[unit]
    expected = [across, np.median(result.values[1, 0], axis=0)]
    np.testing.assert_allclose(ax.lines[2].get_xydata().T, expected)
    assert to_hex(ax.lines[1].get_color()).upper() == plot.COLORS["PS"]
    assert ax.get_legend().get_texts()[2].get_text().startswith(f"{ODD}, ")
    ax.figure.draw_without_rendering()


def test_a_map_with_labels(result):
    ax = plot.parameter_map(result, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_xticklabels()] == ["PS", ODD]
    ax.figure.draw_without_rendering()


def test_the_stated_costs():
    A, b = np.random.default_rng(0).normal(size=(12, 6)), np.ones(12)
    rows, thin = sketches.rows(A, b), sketches.rows(scipy.sparse.eye_array(12), b)
    plain = 2 * 6 + 4 + 2 * 6  # a product, a scalar solve, and a move
    for method, system, expected in [
        (jaxals.als(), rows, (1, plain)),
        (jaxals.sp(), thin, (1, 2 + 4 + 2)),
        (jaxals.sp(sampling.greedy(5)), rows, (6, plain + 5 * (12 + 4))),
        (jaxals.sp(sampling.capped()), rows, (13, plain + 12 * (12 + 4))),
        (jaxals.sp(momentum=0.5), rows, (1, plain + 24)),
        (methods.point_saga(), rows, (1, plain + 24)),
        (jaxals.sp(), sketches.row_subsets(A, b, 3), (3, 72 + 36 + 108 + 9)),
        (jaxals.sp(), sketches.columns(A, b), (2, 24 + 4 + 24)),
    ]:
        assert method.step_cost(system) == expected
    assert jaxals.sp().step_cost(sketches.gaussian(A, b))[0] == 12


def test_a_sweep_knows_its_passes_but_not_its_seconds():
    system = sketches.rows(np.eye(4), np.ones(4))
    found = jaxals.sweep(jaxals.ps(), system, jax.random.key(0), 8, 2, None, 4, metrics.residual())
    np.testing.assert_array_equal(found.cost("passes"), [[0, 1, 2]] * 2)
    for unit, words in ("seconds", "study measures"), ("hours", "x must be one of"):
        with pytest.raises(ValueError, match=words):
            plot.convergence(found, x=unit, ax=Figure().subplots())
