"""The views draw the numbers that NumPy finds in the same records."""

import io

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import jaxals
from jaxals import metrics, plot, sketches

RHOS, CS, SEEDS, STEPS = [0.1, 1.0, 10.0], [1.0, 1.0001], 5, np.arange(0, 41, 10)
RATES = np.random.default_rng(0).uniform(0.2, 0.6, (3, 2, SEEDS, 1))
VALUES = np.exp(-RATES * STEPS)


def sweep(**options):
    system, grid = sketches.rows(np.eye(2), np.ones(2)), {"rho": RHOS, "c": CS}
    return jaxals.sweep(
        jaxals.ps(), system, jax.random.key(0), 40, SEEDS, grid, 10, metrics.residual(), **options
    )


@pytest.fixture(scope="module")
def result():
    return sweep().replace(values=VALUES)


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


def band(ax, k=0):
    corners = ax.collections[k].get_paths()[0].vertices
    return np.array([[end(corners[corners[:, 0] == s, 1]) for s in STEPS] for end in (min, max)])


def test_curves_bands_colours_and_legend(result, ax):
    named = {"ALS": result, "ps, greedy": result, "_other $x^$": result, "ALS again": result}
    assert plot.convergence(named, ax=ax, at={"rho": 1, "c": 1.0001}, title="a_$b^$") is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [STEPS, np.median(VALUES[1, 1], 0)])
    np.testing.assert_allclose(band(ax), np.quantile(VALUES[1, 1], [0.1, 0.9], 0))
    colours = [to_hex(line.get_color()).upper() for line in ax.lines]
    assert colours[:2] == [plot.COLORS["ALS"], plot.COLORS["PS"]]
    assert len(set(colours)) == 4
    ax.figure.savefig(io.BytesIO(), dpi=40)  # mathtext would refuse the labels
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(named)
    assert ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1
    assert ax.get_yscale() == "log"


def test_a_curve_for_each_free_grid_point(result, ax):
    tree = result.replace(values={"error": VALUES})
    plot.convergence(tree, ax=ax, at={"c": 1}, select=lambda r: r["error"], band=None)
    assert [line.get_label()[1:] for line in ax.lines] == [" = 0.1", " = 1", " = 10"]
    np.testing.assert_allclose([l.get_ydata() for l in ax.lines], np.median(VALUES[:, 0], 1))
    assert not ax.collections


def test_moments_show_mean_and_standard_error(ax):
    runs, moments = np.asarray(sweep().values)[0, 0], sweep(keep="moments")
    plot.convergence(moments, ax=ax, at={"rho": 0.1, "c": 1})
    spread = runs.std(0, ddof=1) / SEEDS**0.5
    np.testing.assert_allclose(band(ax), runs.mean(0) + np.outer([-1, 1], spread))
    image = plot.parameter_map(moments, ax=Figure().subplots()).images[0]
    np.testing.assert_allclose(image.get_array()[0, 0], runs.mean(0)[-1])


def test_steps_to_inverts_a_geometric_decay(result):
    exact = np.ceil(np.log(1e6) / RATES[..., 0])
    assert (exact > 40).any()
    np.testing.assert_array_equal(plot.steps_to(result, 1e-6), np.where(exact > 40, np.inf, exact))
    assert not plot.steps_to(result, 2).any()
    sudden = result.replace(values=np.broadcast_to([1, 1, 0, 0, np.nan], VALUES.shape))
    assert (plot.steps_to(sudden, 1e-6) == 20).all()


def test_map(result, ax):
    values = VALUES.copy()
    values[2, 0] = np.nan
    cells = plot.parameter_map(result.replace(values=values), ax=ax).images[0].get_array()
    np.testing.assert_allclose(cells.filled(np.nan), np.median(values[..., -1], -1).T)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["1", "1.0001"]
    assert "diverged" in ax.figure.axes[1].get_ylabel()
    cells = plot.parameter_map(result, ax=Figure().subplots(), tolerance=0.01).images[0].get_array()
    np.testing.assert_array_equal(cells, np.median(np.ceil(np.log(100) / RATES[..., 0]), -1).T)


def test_no_setting_changes(result):
    pyplot.close(pyplot.figure())  # pyplot settles on its backend at its first figure
    before = dict(matplotlib.rcParams)
    for view in (plot.convergence, plot.parameter_map):
        pyplot.close(view(result).figure)
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: plot.convergence({}), "results is empty"),
        (lambda r: plot.convergence(VALUES), "must come from jaxals.sweep"),
        (lambda r: plot.convergence(r, at={"rho": 2}), "grid has only"),
        (lambda r: plot.convergence(r, at={"tau": 2}), "swept parameters"),
        (lambda r: plot.convergence(r, band=(0.9, 0.1)), "band must"),
        (lambda r: plot.convergence(r.replace(values={"a": VALUES})), "select="),
        (lambda r: plot.parameter_map(r, at={"c": 1}), "needs two"),
        (lambda r: plot.steps_to(r, 0), "tolerance must be positive"),
        (lambda r: plot.style("spectral"), "must start with"),
    ],
)
def test_refusals(result, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(result)


def texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("last", [1e30, 1e300, -1e300, np.inf, np.nan])
def test_a_diverging_point_is_marked_and_leaves_the_rest_in_view(result, ax, last):
    values = VALUES.copy()
    values[1, 0, :, 3:] = 1e9, last
    wild = result.replace(values=values)
    plot.convergence(wild, ax=ax, at={"c": 1})
    ax.figure.savefig(io.BytesIO(), dpi=40)
    low, high = ax.get_ylim()
    assert ax.get_yscale() == "log"
    assert VALUES.min() / 10 < low < np.median(VALUES[::2, 0], 1).min() and 1 < high < 10
    assert ["diverged" in text for text in texts(ax)] == [False, True, False]
    assert ax.lines[1].get_marker() == "X" and ax.lines[1].get_markevery() == [2]
    image = plot.parameter_map(wild, ax=Figure().subplots()).images[0]
    assert image.get_array().mask.tolist() == [[False, True, False], [False] * 3]
    assert image.norm.vmax < 1


def test_divergence_is_judged_over_the_whole_figure(result, ax):
    tame = result.select(rho=1.0, c=1)
    growing, exact = (
        tame.replace(values=np.tile(v, (SEEDS, 1)))
        for v in (10.0 ** (3 * STEPS), [0, -3, -9, -np.inf, -np.inf])
    )
    plot.convergence({"tame": tame, "growing": growing}, ax=ax)
    plot.convergence({"overflowing": growing.replace(values=growing.values**2)}, ax=ax)
    assert texts(ax) == ["tame", "growing (diverged)", "overflowing (diverged)"]
    assert ax.get_ylim()[1] < 100
    assert texts(plot.convergence({"exact": exact}, ax=Figure().subplots())) == ["exact"]


@pytest.mark.parametrize(
    ("records", "scale"),
    [([10, 1, 0, -100, -328], "linear"), ([1, 1e-5, 1e-10, -1e-15, -1e-15], "symlog")],
)
def test_negative_records_are_shown(result, ax, records, scale):
    falling = result.replace(values=np.broadcast_to(records, VALUES.shape) * RATES[:, :, :1])
    plot.convergence(falling, ax=ax)
    assert ax.get_yscale() == scale
    plot.convergence(result, ax=ax)  # positive curves do not hide the earlier ones
    low, high = ax.get_ylim()
    assert low < falling.values.min() < falling.values.max() < high
    image = plot.parameter_map(falling, ax=Figure().subplots()).images[0]
    np.testing.assert_allclose(image.get_array(), falling.values[:, :, 0, -1].T)
    assert image.norm.vmin == falling.values.min()


def test_records_may_underflow_or_have_gaps(result, ax):
    values = np.broadcast_to([1, np.nan, 1e-200, 5e-324, 0], VALUES.shape)
    plot.convergence(result.replace(values=values), ax=ax, at={"rho": 1, "c": 1})
    assert 0 < ax.get_ylim()[0] < 1e-200 and ax.get_legend() is None
    assert ax.lines[0].get_markevery() == [True, False, False, False, False]


def test_curves_differ_in_label_and_dash(result, ax):
    plot.convergence(result, ax=ax, at={"rho": 1})
    assert texts(ax) == ["c = 1", "c = 1.0001"]
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    named = dict.fromkeys(["greedy", "SP", "cyclic", "ALS"], result.select(rho=1, c=1))
    lines = plot.convergence(named, ax=Figure().subplots()).lines
    assert len({line.get_linestyle() for line in lines}) == 4


def test_a_second_call_keeps_each_label_as_it_was(result, ax):
    one = result.select(rho=1, c=1)
    plot.convergence({"_$a^$": one}, ax=ax)
    plot.convergence({r"$\lambda$": one}, ax=ax, ylabel="$x^2$", math=True)
    assert ax.lines[0].get_color() != ax.lines[1].get_color() and ax.yaxis.label.get_parse_math()
    for box in (ax.get_legend(), plot.legend(ax)):
        found = [(text.get_text(), text.get_parse_math()) for text in box.get_texts()]
        assert found == [("_$a^$", False), (r"$\lambda$", True)]
    for math in (False, True):
        other = plot.parameter_map(result, ax=Figure().subplots(), title="$x$", math=math)
        assert other.title.get_parse_math() == math
