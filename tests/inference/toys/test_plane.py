"""Regions in two parameters, against exact sums over two counts and against Wilks's theorem."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats
from scipy.special import xlogy
from support.toy_analyses import equal_weights, exact, quietly

import mcllh_root as mc
from mcllh_root.report.plots.canvas import detached_figure
from mcllh_root.report.plots.scans import region as draw

BACKGROUND, DATA = np.array([3.0, 2.0]), np.array([6, 1])


def two_counts(data=DATA, background=BACKGROUND, **keywords):
    datasets = {"first": exact(1, 0), "second": exact(0, 1), "known": exact(*background)}
    return mc.Likelihood(data, datasets, **{"norms": {"first": "a", "second": "b"}} | keywords)


def exact_pvalue(a, b):
    means, counts = BACKGROUND + np.array([a, b]), np.indices((60, 60)).reshape(2, -1).T

    def statistic(n):
        best = np.maximum(n, BACKGROUND)
        return 2 * (xlogy(n, best / means) + means - best).sum(axis=-1)

    chances = stats.poisson.pmf(counts, means).prod(axis=1)
    return chances[statistic(counts) >= statistic(DATA) - 1e-9].sum()


@pytest.mark.parametrize(("a", "b"), [(0, 0), (0, 2.5), (8, 0), (3, 3), (9.5, 1), (1.2, 0.4)])
def test_pvalues_are_the_exact_sums_over_two_counts(a, b):
    found = mc.calibrate(two_counts(), ["a", "b"], toys=8000, seed=2).pvalue({"b": b, "a": a})
    assert found == pytest.approx(exact_pvalue(a, b), abs=3.5 * found.error)


def test_a_region_on_two_limits_is_the_exact_one_and_not_the_asymptotic():
    found = mc.calibrate(two_counts(), ["a", "b"], toys=4000).region(0.9)
    points = [(a, b) for a in np.linspace(0, 12, 17) for b in np.linspace(0, 5, 17)]
    pvalues = np.array([exact_pvalue(*point) for point in points])
    inside = np.array([{"a": a, "b": b} in found for a, b in points])
    clear = np.abs(pvalues - 0.1) > 0.025
    assert inside[clear].tolist() == (pvalues[clear] > 0.1).tolist()
    assert (found.extent["a"][0], found.extent["b"][0]) == (0, 0)
    assert exact_pvalue(0, 1.3) < 0.09
    assert {"a": 0, "b": 1.3} not in found
    assert max(b for a, b in np.concatenate(found.asymptotic_contours) if a == 0) > 1.5


def test_the_simulation_fluctuates_and_toys_stop_early_away_from_the_contour():
    datasets = {"first": equal_weights([400, 0], 10), "second": equal_weights([0, 400], 10)}
    llh = quietly([4000, 4000], datasets, method="poisson", norms={"first": "a", "second": "b"})
    calibration = mc.calibrate(llh, ["a", "b"], toys=2000)
    found = calibration.region(0.9)
    radii = np.hypot(*np.log(found.contours[0]).T) / np.sqrt(1 / 400 + 1 / 4000)
    assert radii == pytest.approx(np.sqrt(stats.chi2.ppf(0.9, 2)), rel=0.07)
    assert 0.005 < found.error < 0.04
    assert len(found.points) < 45
    assert all(abs(x.pvalue - 0.1) > 0.02 for x in found.points if x.pvalue.toys < 2000)
    assert calibration.toys_run == sum(x.pvalue.toys for x in found.points) < 0.6 * 2000 * len(found.points)


def test_a_thin_tilted_ellipse_is_resolved():
    shapes = np.array([[1.03, 0.97], [0.97, 1.03]]) * 1e6
    datasets = {"first": exact(*shapes[0]), "second": exact(*shapes[1])}
    llh = mc.Likelihood([2e6, 2e6], datasets, norms={"first": "a", "second": "b"})
    found = mc.calibrate(llh, ["a", "b"], toys=2000).region(0.9)
    assert found.islands == 1
    radii = np.hypot(*((np.concatenate(found.contours) - 1) @ shapes).T) / np.sqrt(2e6)
    assert np.quantile(radii, [0.05, 0.5, 0.95]) == pytest.approx(2.146, rel=0.12)


def test_separate_islands_are_all_found():
    limits = {"a": {"limits": [-20, 20], "start": 5}}
    llh = two_counts([400, 100], [300, 0], norms={"first": "a^2", "second": "100 * b"}, parameters=limits)
    found = mc.calibrate(llh, ["a", "b"], toys=400).region(0.9)
    assert len(found.contours) == 2
    assert [{"a": a, "b": 1} in found for a in (-10, 0, 10, 50)] == [True, False, True, False]
    assert found.extent["a"] == pytest.approx((-12.04, 12.04), abs=0.25)  # 400·(2.146/20 + 0.004) more events
    assert "2 islands" in str(found)


def test_jobs_merge_and_resume_on_any_executor(tmp_path):
    whole = mc.calibrate(two_counts(), ["a", "b"], toys=300, save=tmp_path / "whole")
    whole.region(0.6827)  # the order of questions does not matter
    expected = whole.region(0.9).to_dict()
    shares = {tmp_path / "a": range(120), tmp_path / "b": range(120, 300)}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for (path, toys), executor in zip(shares.items(), (None, pool), strict=True):
            mc.calibrate(two_counts(), ["a", "b"], toys=toys, save=path, executor=executor).prepare(0.9)
    for files in ({"merge": shares}, {"toys": 300, "save": tmp_path / "whole"}):
        again = mc.calibrate(two_counts(), ["a", "b"], **files)
        assert (again.region(0.9).to_dict(), again.toys_run) == (expected, 0)
    json.dumps(expected, allow_nan=False)
    for other in ("a", ["b", "a"]):
        with pytest.raises(mc.InputError, match="another parameter"):
            mc.calibrate(two_counts(), other, merge=shares)


def test_a_grid_that_cuts_the_region_is_warned_of_and_regions_are_drawn():
    calibration = mc.calibrate(two_counts(), ["a", "b"], toys=100)
    with pytest.warns(mc.AnalysisWarning, match="cut off at a = 4"):
        found = calibration.region(0.9, grid={"a": [0, 1, 4]})
    assert {x.values[0] for x in found.points} <= {0, 1, 4}
    figure = draw([found, calibration.region(0.6827)], figure=detached_figure())
    labels = [x.get_text() for x in figure.legends[0].get_texts()]
    assert labels[:4] == ["68%, from toys", "68%, asymptotic", "90%, from toys", "90%, asymptotic"]


def test_bad_input_is_refused():
    for names in ([], ["a", "a"], ["a", "b", "c"], ["a", "c"]):
        with pytest.raises(mc.InputError):
            mc.calibrate(two_counts(), names)
    calibration = mc.calibrate(two_counts(), ["a", "b"], toys=5)
    for point in (1.0, {"a": 1}, {"a": 1, "b": -1}, {"a": 1, "b": 1, "c": 1}):
        with pytest.raises(mc.InputError):
            calibration.pvalue(point)
    with pytest.raises(mc.InputError, match="at least 9 toys"):
        calibration.region(0.9)
    for grid in ({"c": [0, 1]}, {"a": [1]}, {"a": [2, 1]}, {"a": [-1, 1]}, [0, 1]):
        with pytest.raises(mc.InputError):
            calibration.region(0.5, grid=grid)


def test_samples_that_look_alike_are_warned_of():
    rng, tilt = np.random.default_rng(0), 0.015 * np.repeat([-1, 1], 100)
    counts = {"first": rng.poisson(5000 * (1 + tilt)), "second": rng.poisson(5000, 200)}
    datasets = {name: mc.Dataset.from_moments(x, x) for name, x in counts.items()}
    llh = mc.Likelihood(rng.poisson(5000 * (2 + tilt)), datasets, norms={"first": "a", "second": "b"})
    with pytest.warns(mc.AnalysisWarning, match="inflation of a is .*may undercover"):
        mc.calibrate(llh, "a")
