"""The plots of impacts, limits and tests."""

import math
from dataclasses import replace

import hist
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support.figures import drawn_text, legend_of, steps, ticks_of
from support.searches import counting
from support.toy_analyses import exact

import mcllh_root as mc
from mcllh_root.inference.fit.limits import UpperLimit
from mcllh_root.inference.limit_list import LimitList, SignalPoint


@pytest.fixture(scope="module")
def result():
    """mu = (n − 1000 b − 300 c − 500 k) / 100, with b and c known to 10%, and k to 1%."""
    datasets = {"s": exact(100, 0), "b": exact(1000, 0), "c": exact(300, 0), "k": exact(500, 10_000)}
    known = {name: {"constraint": {"mean": 1, "sigma": 0.1}} for name in ("$b$", "c")}
    norms = {"s": "mu", "b": "`$b$`", "c": "c", "k": "k"}
    return mc.fit(mc.Likelihood([2500, 10_000], datasets, method="poisson", norms=norms, parameters=known))


def bars(axes):
    return [(bar.get_x(), bar.get_width()) for bar in axes.patches]


def limit_list(coordinates, observed):
    def point(i, place, x):
        limit = (
            None
            if math.isnan(x)
            else UpperLimit("mu", 0.95, x, x, tuple(x * np.array([0.5, 0.7, 1, 1.4, 2])))
        )
        return SignalPoint(f"${i}$", place, limit, None if limit else "failed", ())

    return LimitList(tuple(map(point, range(len(observed)), coordinates, observed)), 0.95, None)


def test_the_ranking(result):
    figure = mc.plots.ranking(result.impacts(quick=True), figure=Figure())
    pulls, shifts = figure.axes
    assert [width for _, width in bars(shifts)] == pytest.approx([1, 0.3, 0.05, -1, -0.3, -0.05], rel=1e-3)
    np.testing.assert_allclose(
        pulls.containers[0][2][0].get_segments(), [[[-1, i], [1, i]] for i in (0, 1)], atol=1e-3
    )
    assert {"$b$", "c", "k", "1.000 ± 0.010", "mu = 7.0 ± 1.2"} <= set(drawn_text(figure))
    few = mc.plots.ranking(result.impacts(prefit=True), top=1, figure=Figure())
    assert few.axes[0].get_title("left") == "The largest 1 of 3"
    assert "Pre-fit +1σ" in legend_of(few)


def test_the_breakdown(result):
    axes = mc.plots.breakdown(
        result.breakdown(groups={"small": ["c"], "large": ["$b$"]}), figure=Figure()
    ).axes[0]
    assert ticks_of(axes.yaxis)[3:] == ["Systematics", "large", "small"]
    expected = np.sqrt([0.2525 + 1.09, 0.2525, 0, 1.09, 1, 0.09])
    np.testing.assert_allclose(bars(axes), np.transpose([-expected, 2 * expected]), atol=0.01)


def test_the_correlations(result):
    axes = mc.plots.correlations(result, top=2, figure=Figure()).axes[0]
    assert ticks_of(axes.yaxis) == ["mu", r"\$b\$"]
    assert axes.images[0].get_array()[0, 1] == pytest.approx(-100 / math.sqrt(1.3425), rel=1e-4)


def test_pulls_in_two_variables_are_a_map():
    data = hist.Hist(hist.axis.Regular(3, 0, 1, label="x"), hist.axis.Regular(2, 0, 1, label="y"))
    data[...] = counts = np.array([[100, 110], [120, 90], [70, 100]])
    sample = mc.Dataset.from_moments(np.full((3, 2), 100.0), np.zeros((3, 2)))
    result = mc.fit(mc.Likelihood(data, {"a": sample}, method="poisson"))
    deviance = np.sign(counts - 100) * np.sqrt(2 * (counts * np.log(counts / 100) - counts + 100))
    for options, expected in (({}, (counts - 100) / 10), ({"deviance": True}, deviance)):
        axes = mc.plots.pulls(result, figure=Figure(), **options).axes[0]
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")
        np.testing.assert_allclose(axes.collections[0].get_array(), expected.T, atol=1e-6)


def test_the_pulls_of_many_regions_share_a_row():
    parts = [mc.Likelihood([100 + 10 * i, 100], {"a": exact(100, 100)}, name=f"r{i}") for i in range(8)]
    (axes,) = mc.plots.pulls(mc.fit(mc.Likelihood.combine(parts)), figure=Figure()).axes
    assert steps(axes)[0].values[::2] == pytest.approx(range(8))
    assert ticks_of(axes.xaxis) == [f"r{i}" for i in range(8)]


def test_asymptotic_cls_of_a_gaussian_count():
    figure = mc.plots.cls(mc.fit(counting(1_001_000, 1e6, method="poisson")), figure=Figure())
    expected, observed = (line.get_xydata().T for line in figure.axes[0].lines[:2])
    x = observed[0] / 1000  # in errors, of which the data are 1 high
    assert expected[1] == pytest.approx(2 * stats.norm.sf(x), rel=0.03)
    assert observed[1][x > 1] == pytest.approx(stats.norm.sf(x[x > 1] - 1) / stats.norm.cdf(1), rel=0.03)


def test_toys():
    calibration = mc.calibrate(counting(5, 3.0, method="poisson"), "mu", toys=400)
    axes = mc.plots.cls(calibration.upper_limit(), figure=Figure()).axes[0]
    x, seen = axes.lines[1].get_xydata().T
    assert seen[x > 2] == pytest.approx(
        stats.poisson.cdf(5, 3 + x[x > 2]) / stats.poisson.cdf(5, 3), abs=0.08
    )

    axes = mc.plots.toys(calibration.discovery(4), figure=Figure()).axes[0]
    without, with_signal, _ = steps(axes)
    assert [without.values.sum(), with_signal.values.sum()] == pytest.approx([1, 1])
    assert without.values[0] > 0.5 > with_signal.values[0]
    assert axes.lines[0].get_xdata()[0] == pytest.approx(2 * (5 * math.log(5 / 3) - 2))

    shares = calibration.coverage("poisson")
    drawn = [
        points.containers[0][0].get_xdata()[0] for points in mc.plots.coverage(shares, figure=Figure()).axes
    ]
    assert drawn == list(shares["poisson"].values())


def test_the_goodness_of_fit():
    test = mc.fit(mc.Likelihood([107, 88], {"a": exact(100, 100)}, method="poisson")).goodness_of_fit()
    statistic, residuals = mc.plots.goodness(test, figure=Figure()).axes
    assert statistic.lines[0].get_xdata()[0] == pytest.approx(
        2 * (107 * math.log(1.07) + 88 * math.log(0.88) + 5)
    )
    assert steps(residuals)[0].edges[np.flatnonzero(steps(residuals)[0].values)].tolist() == [-1.5, 0.5]


def test_limits_along_a_mass():
    found = limit_list([{"mass": m, "width": 1} for m in (300, 100, 200, 400)], [3, 1, 2, math.nan])
    figure = mc.plots.limits(found, cross_sections=[10, 30, 20, 5], figure=Figure())
    expected, observed, theory, missing = figure.axes[0].lines
    np.testing.assert_array_equal(observed.get_xydata().T, [[100, 200, 300, 400], [30, 40, 30, np.nan]])
    assert (theory.get_ydata().tolist(), missing.get_xdata().tolist()) == ([30, 20, 10, 5], [400])
    outer = figure.axes[0].collections[0].get_paths()[0].vertices
    assert set(outer[outer[:, 0] == 200, 1]) == {20, 80}
    assert (figure.axes[0].get_xlabel(), expected.get_linestyle()) == ("mass", "--")
    assert legend_of(figure) == ["Observed", "Expected", "Expected ±1σ", "Expected ±2σ", "Theory", "No limit"]


def test_limits_in_a_plane():
    places = [{"m1": x, "m2": y} for x in (100, 200, 300) for y in (0, 50)]
    found = limit_list(places, [math.exp((place["m1"] - 170) / 100) for place in places])
    axes = mc.plots.limits(found, figure=Figure()).axes[0]
    assert axes.collections[2].get_paths()[0].vertices[:, 0] == pytest.approx(170)
    with pytest.raises(mc.InputError, match="several points have the same m1"):
        mc.plots.limits(found, against="m1", figure=Figure())


def test_limits_by_name_on_asimov_data():
    found = limit_list([{}, {}, {}], [2.0, math.nan, 0.5])
    blind = replace(found[0], limit=replace(found[0].limit, asimov={"mu": 0.0}))
    figure = mc.plots.limits(replace(found, points=(blind, *found[1:])), figure=Figure())
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), [2, np.nan, 0.5])
    shown = set(drawn_text(figure))
    assert {"$0$", "no limit", "Asimov data (mu = 0)"} <= shown
    assert "Observed" not in shown
