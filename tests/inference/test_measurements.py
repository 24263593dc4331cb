"""Several parameters of interest, expressions of them, penalties, and the forms in which results leave."""

import csv
import json
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.stats import binom, chi2, poisson

import mcllh_root as mc
from mcllh_root.cli import main

LEVEL = chi2.ppf(0.6827, 1)


def exact(*yields):
    return mc.Dataset.from_moments(yields, np.zeros(len(yields)), binning=np.arange(len(yields) + 1))


def two_counts(data=(30, 12), **keys):
    samples = {"first": exact(20, 0), "second": exact(0, 10)}
    return mc.Likelihood(
        data, samples, method="poisson", norms={"first": "a", "second": "b"}, poi=["a", "b"], **keys
    )


def ends(logl, best, low, high):
    return tuple(brentq(lambda x: 2 * (logl(best) - logl(x)) - LEVEL, best, far) for far in (low, high))


@pytest.mark.parametrize("data", [(30, 12), (3, 2)])
def test_the_interval_of_a_ratio_is_that_of_a_binomial(data):
    def logl(ratio):
        return binom.logpmf(data[0], sum(data), 20 * ratio / (20 * ratio + 10))

    expected = ends(logl, data[0] / data[1] / 2, 1e-3, 50)
    assert mc.fit(two_counts(data)).interval("a / b") == pytest.approx(expected, rel=1e-3)


def test_the_interval_of_a_sum_is_that_of_the_whole_count():
    expected = ends(lambda total: poisson.logpmf(42, total), 42, 20, 70)
    assert mc.fit(two_counts()).interval("20 * a + 10 * b") == pytest.approx(expected, rel=1e-4)


def test_an_expression_may_be_open_or_cut_off():
    assert mc.fit(two_counts((3, 0.3))).interval("a / b", 0.95)[1] < math.inf
    samples = {"first": exact(20, 0), "second": exact(0, 10), "rest": exact(0, 50)}
    weak = mc.fit(mc.Likelihood([30, 53], samples, method="poisson", norms={"first": "a", "second": "b"}))
    assert (weak.interval("a / b")[1], weak.interval("b / a")[0]) == (math.inf, 0)
    with pytest.warns(mc.AnalysisWarning, match="cut off at 1"):
        assert weak.interval("1 + b")[0] == 1
    with pytest.raises(mc.InputError, match="no parameter 'c'"):
        weak.interval("a / c")


def test_a_penalty_biases_asimov_data_and_is_no_systematic():
    llh = two_counts(penalties=[{"expression": "a - b", "width": 0.5}]).asimov(a=2, b=1)
    assert llh.logl(a=2, b=1) - two_counts((40, 10)).logl(a=2, b=1) == pytest.approx(-2)
    result = mc.fit(llh)
    assert 0 < result.values["a"] - result.values["b"] < 0.6
    assert result.breakdown("a").systematics == pytest.approx((0, 0), abs=1e-3)


def test_impacts_and_breakdowns_of_all_equal_those_of_each():
    rates = {"lumi": {"rate": 1.1}, "tag": {"samples": ["second"], "rate": [0.9, 1.3]}}
    result = mc.fit(two_counts(systematics=rates))
    impacts, parts = result.impacts(["a", "b"], prefit=True), result.breakdown(["a", "b"])
    for name in "ab":
        assert impacts[name].to_dict() == result.impacts(name, prefit=True).to_dict()
        assert parts[name] == result.breakdown(name)
    assert impacts["b"]["tag"] == pytest.approx((1.2 / 0.9 - 1.2, 1.2 / 1.3 - 1.2), abs=1e-3)
    assert impacts["a"]["tag"] == pytest.approx((0, 0), abs=1e-4)


def regions(*counts):
    samples = {"s": exact(100)}
    return sum(mc.Likelihood([n], samples, norms={"s": "mu"}, name=f"r{i}") for i, n in enumerate(counts))


def test_compatibility_is_the_test_of_equal_rates():
    counts = np.array([90, 120, 105])
    test = mc.fit(regions(*counts)).compatibility()
    assert (test.statistic, test.ndof) == (pytest.approx(2 * counts @ np.log(counts / 105)), 2)
    assert test.values == pytest.approx({"r0": 0.9, "r1": 1.2, "r2": 1.05})
    grouped = mc.fit(regions(*counts)).compatibility(groups={"early": ["r0", "r1"]})
    assert (grouped.statistic, grouped.ndof) == (pytest.approx(0, abs=1e-6), 1)
    with pytest.raises(mc.InputError, match="only one region"):
        mc.fit(regions(90)).compatibility()


def test_widened_results_are_those_at_a_higher_level():
    rng = np.random.default_rng(1)
    truth = 200 * np.stack([np.linspace(0.9, 1.1, 40), np.ones(40)])
    samples = {name: mc.Dataset.from_moments(x, x) for name, x in zip("st", rng.poisson(truth), strict=True)}
    norms = {"s": "mu", "t": "k"}
    llh = mc.Likelihood(rng.poisson(truth.sum(0)), samples, method="barlow_beeston_weighted", norms=norms)
    with pytest.warns(mc.AnalysisWarning, match="look alike.*variance of mu is too small.*Widened, its"):
        result = mc.fit(llh)
    factor = result.inflation("mu")
    assert result.inflation("2 * mu") == pytest.approx(factor)
    higher = chi2.cdf(LEVEL * factor, 1)
    assert result.interval("mu", widened=True) == pytest.approx(result.interval("mu", higher), rel=1e-4)
    assert result.significance("mu", widened=True) == pytest.approx(result.significance("mu") / factor**0.5)
    assert result.upper_limit("mu", widened=True).expected > 1.05 * result.upper_limit("mu").expected


def test_yields_as_histograms():
    region = mc.fit(two_counts()).yields()["main"]
    total = region.to_hist()
    assert (total.values(), total.variances()) == (pytest.approx([30, 12]), pytest.approx([30, 12]))
    assert region.to_hist("second").values() == pytest.approx([0, 12])
    assert region.to_hist("data").axes[0].edges.tolist() == [0, 1, 2]


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    rates = {name: {"rate": 1.1} for name in ("=1+1", "2016", "a,b")}
    result = mc.fit(two_counts(systematics=rates))
    result.to_csv(tmp_path / "fit.csv")
    rows = read(tmp_path / "fit.csv")
    assert [row["parameter"] for row in rows] == ["a", "b", "'=1+1", "'2016", "a,b"]
    assert float(rows[0]["covariance with b"]) == result.covariance["a", "b"]
    for found in (
        result.impacts(),
        result.breakdown(),
        result.yields(),
        mc.scan(two_counts(), "a", points=3),
    ):
        found.to_csv(tmp_path / "other.csv")
        assert len(read(tmp_path / "other.csv")) > 2


CARD = """bin ee mm
observation 130 95
bin ee ee ee mm mm mm
process a b top a b top
process 0 -1 1 0 -1 1
rate 50 10 60 10 40 50
jes_1 lnN - - 1.1 - - -
jes_2 lnN - - - - - 1.1
lumi lnN 1.05 1.05 - 1.05 1.05 -
jets group = jes_1 jes_2
"""
MAPS = ["--PO", "map=.*/a:ra[1,0,9]", "--PO", "map=.*/b:rb[1,0,9]"]


@pytest.fixture
def run(tmp_path, capsys):
    (tmp_path / "card.txt").write_text(CARD)

    def run(command, *words, status=0):
        assert main([command, str(tmp_path / "card.txt"), *map(str, words)]) == status
        said = capsys.readouterr()
        return json.loads(said.out) if "--json" in words else said.out + said.err

    return run


def test_the_commands_cover_every_parameter_of_interest(run, tmp_path):
    found = run("fit", *MAPS, "--interval", "ra + rb", "--csv", tmp_path / "a.csv", "--json")
    assert found["pois"] == ["ra", "rb"]
    assert np.sqrt(np.diag(found["covariance"])) == pytest.approx(
        [found["parameters"][x]["error"] for x in found["pois"]]
    )
    assert found["derived"]["ra + rb"]["value"] == pytest.approx(
        np.linalg.solve([[50, 10], [10, 40]], [70, 45]).sum()
    )
    assert float(read(tmp_path / "a.csv")[0]["high"]) == found["parameters"]["ra"]["interval"][1]
    assert "Parameters of interest" in run("fit", *MAPS)
    for command in ("impacts", "breakdown"):
        assert list(run(command, *MAPS, "--json", "--plot", tmp_path / "a.pdf")["pois"]) == ["ra", "rb"]
    assert run("compatibility", "--json")["values"] == pytest.approx({"ee": 70 / 60, "mm": 0.9}, abs=1e-4)


@pytest.mark.parametrize(("words", "starts"), [(["jes_*"], 0), (["jets=0.5"], 0.5), (["jes_1", "jes_2"], 0)])
def test_fixing_by_name_pattern_or_group(run, words, starts):
    found = run("fit", "--json", "--fix", *words)["parameters"]
    assert {name: x["value"] for name, x in found.items() if x["fixed"]} == {"jes_1": starts, "jes_2": starts}


def test_masks_and_bounds_reach_fits_and_limits(run):
    assert run("fit", "--json", "--mask", "m*")["parameters"]["r"]["value"] == pytest.approx(70 / 60)
    assert run("fit", "--json", "--bounds", "r=,0.5")["parameters"]["r"]["value"] == 0.5
    limit = run("limits", "--json", "--mask", "mm")["points"][0]["limit"]
    assert limit == run("fit", "--json", "--mask", "mm")["upper_limit"]
    assert "no region 'tt'" in run("fit", "--mask", "tt", status=2)
    assert "--method poisson" in run("fit", "--fix", "simulation", status=2)
    assert "at both 1 and 0" in run("fit", "--fix", "jets=1", "jes_1=0", status=2)


def test_an_option_that_is_given_twice_is_reported(run):
    assert "--cl is given 2 times" in run("fit", "--cl", "0.9", "--cl", "0.5")
    assert "times" not in run("fit", "--cl", "0.9", "--cl", "0.9")


def test_the_plot_of_a_measurement():
    result = mc.fit(two_counts())
    values, correlations, _ = mc.plots.measurement(result, figure=Figure()).axes
    assert [x.get_text() for x in values.get_xticklabels()] == ["a", "b"]
    assert values.collections[0].get_segments()[1][:, 1] == pytest.approx(result.interval("b"))
    assert np.asarray(correlations.images[0].get_array()) == pytest.approx(np.eye(2))


def test_universes_show_as_one_systematic():
    rng, top = np.random.default_rng(2), np.array([4e4, 3e4, 2e4])
    universes = top * (1 + rng.normal(0, 0.01, (200, 3)))
    samples, signal = {"s": exact(0, 500, 2000), "top": exact(*top)}, np.array([0, 500, 2000])
    keys = {"norms": {"s": "mu"}, "systematics": {"flux": {"samples": ["top"], "universes": universes}}}
    result = mc.fit(mc.Likelihood(top + signal, samples, method="poisson", **keys))
    data = np.diag(top + signal)
    errors = [
        (signal @ np.linalg.solve(x, signal)) ** -0.5
        for x in (data, data + (universes - top).T @ (universes - top) / 200)
    ]
    assert result.errors["mu"] == pytest.approx(errors[1], rel=1e-4)
    part = math.sqrt(errors[1] ** 2 - errors[0] ** 2)
    assert list(result.impacts()) == ["flux"]
    assert result.impacts()["flux"] == pytest.approx((-part, part), rel=1e-4)
    assert result.breakdown().groups["flux"] == pytest.approx((part, part), rel=0.01)
    assert "flux[0]" not in str(result).partition("correlations")[0]
    held = result.likelihood.replace(parameters={"flux": {"fixed": True}})
    assert mc.fit(held).errors["mu"] == pytest.approx(errors[0], rel=1e-4)
    assert result.likelihood.regions["main"].logl(**{"flux[0]": 1}) == result.likelihood.logl(
        **{"flux[0]": 1}
    )
