"""Fits at bounds, at empty sidebands and along flat directions, and what is said of them."""

import json
import math
import signal
import threading

import numpy as np
import pytest
from scipy.optimize import brentq
from support import random_models

import mcllh_root as mc
from mcllh_root.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*unreliable")


def exact(*yields):
    return mc.Dataset.from_moments(yields, np.zeros(len(yields)))


def counting(data, samples, norms, **keys):
    return mc.Likelihood(data, samples, method="poisson", norms=norms, **keys)


@pytest.mark.parametrize("seed", range(24))
def test_random_models_agree_with_scipy(seed, tmp_path):
    assert random_models.outcome(seed, tmp_path) == []


@pytest.mark.parametrize("count", [0, 1e-9])
def test_a_fit_leaves_an_empty_sideband(count):
    declared = {"g": {"start": 1e-40, "constraint": {"count": count}}}
    llh = counting([30], {"top": exact(5), "fake": exact(3)}, {"fake": "g"}, parameters=declared)
    assert mc.fit(llh).values["g"] == pytest.approx((30 * 3 / 4 - 5) / 3, rel=1e-5)


def test_a_product_of_factors_leaves_zero():
    samples = {"a": exact(30, 0), "b": exact(0, 10), "top": exact(50, 40)}
    llh = counting([40, 44], samples, {"a": "mu", "b": "mu * f"}, parameters={"f": {"limits": [0, 30]}})
    best = brentq(lambda mu: 30 * 40 / (50 + 30 * mu) + 300 * 44 / (40 + 300 * mu) - 330, 0, 1)
    assert mc.fit(llh).values == pytest.approx({"mu": best, "f": 30}, rel=1e-4)


def bounded(top):
    limits = {"mu": {"limits": [0, top]}}
    return counting([105], {"s": exact(2), "b": exact(100)}, {"s": "mu"}, parameters=limits)


def test_a_bound_is_not_passed_off_as_a_result():
    result = mc.fit(bounded(12))
    with pytest.warns(
        mc.AnalysisWarning, match=r"cut off by the parameter's own limit of 12 \(observed, \+1σ"
    ):
        limit = result.upper_limit("mu")
    assert limit.cut_off == tuple(limit.to_dict()["cut_off"]) == ("observed", "+1", "+2")
    assert "cut off" in str(limit)
    with pytest.warns(mc.AnalysisWarning, match="interval of mu is cut off by its limit of 12"):
        assert result.interval("mu", 0.99) == (0, 12)
    assert mc.fit(bounded(100)).upper_limit("mu").cut_off == ()


def test_an_end_that_the_model_sets_is_named():
    llh = counting([105], {"s": exact(2), "t": exact(0.1), "b": exact(100)}, {"s": "mu", "t": "sqrt(5 - mu)"})
    for ask in (mc.fit(llh).interval, mc.fit(llh).upper_limit):
        with pytest.warns(
            mc.AnalysisWarning, match="ends at .* only because the model refuses.*give mu limits"
        ):
            ask("mu")


def test_data_that_are_no_counts_are_marked():
    samples, norms = {"s": exact(2, 1), "b": exact(100, 1)}, {"s": "mu"}
    weighted = counting([104.6, 3], samples, norms)
    assert "not whole numbers" in str(mc.fit(weighted))
    marks = [
        mc.fit(x).to_dict()["fractional_data"]
        for x in (weighted, weighted.asimov(mu=0.3), counting([105, 1e-4], samples, norms))
    ]
    assert marks == [True, False, False]


def test_toys_and_the_diagnosis_mark_a_bound_too():
    toys = mc.calibrate(bounded(4), "mu", toys=100)
    with pytest.warns(mc.AnalysisWarning, match="interval of mu is cut off"):
        assert toys.interval()[1] == 4
    with pytest.warns(mc.AnalysisWarning, match="upper limit on mu is cut off"):
        assert "observed" in toys.upper_limit().cut_off
    with pytest.warns(mc.AnalysisWarning, match="cut off"):
        diagnosis = mc.diagnose(bounded(4))
    assert diagnosis.to_dict()["recommended"]["cut_off"] == (True, True)
    assert "cut off by its limits" in diagnosis.quote


def test_the_commands_mark_a_bound(tmp_path, capsys):
    card = tmp_path / "card.txt"
    card.write_text(
        "bin a\nobservation 105\nbin a a\nprocess s b\nprocess 0 1\nrate 2 100\nr param 1 50 [-9,4]"
    )
    main(["fit", str(card), "--json"])
    assert json.loads(capsys.readouterr().out)["parameters"]["r"]["cut_off"] == [False, True]
    main(["toys", str(card), "--toys", "50", "--cl", "0.68"])
    assert "high end, cut off" in capsys.readouterr().out


SEARCH = {"s": exact(20, 0, 3), "b": exact(100, 180, 60)}


@pytest.mark.parametrize(
    ("samples", "norms", "determined"),
    [
        (SEARCH, {"b": "k * q"}, {"s", "b"}),
        ({"s": SEARCH["s"], "b": exact(50, 90, 30), "c": exact(50, 90, 30)}, {"b": "k", "c": "q"}, {"s"}),
    ],
)
def test_degenerate_nuisance_parameters_leave_the_signal_measured(samples, norms, determined):
    merged = mc.fit(counting([150, 200, 70], SEARCH, {"s": "mu", "b": "k"}))
    with pytest.warns(mc.AnalysisWarning, match="only a combination of k, q"):
        result = mc.fit(counting([150, 200, 70], samples, {"s": "mu", **norms}))
    assert (result.valid, result.undetermined, result.errors["k"]) == (True, ("k", "q"), math.inf)
    assert result.errors["mu"] == pytest.approx(merged.errors["mu"], rel=1e-5)
    assert result.interval("mu") == pytest.approx(merged.interval("mu"), rel=1e-4)
    assert result.upper_limit("mu").band == pytest.approx(merged.upper_limit("mu").band, rel=1e-4)
    assert result.goodness_of_fit().ndof == 1
    assert result.impacts()["k"] == result.impacts(quick=True)["k"] == (0, 0)
    yields = result.yields()["main"]
    assert yields.total.errors == pytest.approx(merged.yields()["main"].total.errors, rel=1e-3)
    assert {name for name, each in yields.samples.items() if each.sum_error < math.inf} == determined
    with pytest.raises(mc.FitError, match="only a combination"):
        result.significance("k")


def test_every_route_says_that_the_signal_is_not_determined():
    llh = counting([30], {"s": exact(5), "b": exact(20)}, {"s": "mu", "b": "k"})
    with pytest.warns(mc.AnalysisWarning, match="fit failed: .*combination of mu, k"):
        assert not mc.fit(llh).valid
    for route in (mc.calibrate, mc.diagnose, mc.scan):
        with pytest.raises(mc.FitError, match="combination of mu, k"):
            route(llh, "mu")


def test_a_range_of_the_background_gives_a_range_of_the_signal():
    limits = {"k": {"limits": [0.5, 1.2]}}
    llh = counting([100], {"s": exact(5), "b": exact(60)}, {"s": "mu", "b": "k"}, parameters=limits)
    with pytest.warns(mc.AnalysisWarning, match="only a combination"):
        ends = mc.fit(llh).interval("mu")
    means = [brentq(lambda m: m - 100 - 100 * math.log(m / 100) - 0.5, *x) for x in ((50, 100), (100, 200))]
    assert ends == pytest.approx(((means[0] - 72) / 5, (means[1] - 30) / 5), rel=1e-3)


@pytest.mark.parametrize("quick", [False, True])
def test_impacts_keep_the_two_widths_of_a_constraint(quick):
    declared = {"k": {"constraint": {"mean": 1, "sigma": [0.05, 0.1]}}}
    llh = counting([300], {"s": exact(50), "b": exact(200)}, {"s": "mu", "b": "k"}, parameters=declared)
    row = mc.fit(llh).impacts(prefit=True, quick=quick).rows["k"]
    assert row.prefit_shifts == pytest.approx((0.2, -0.4), abs=1e-3)


def test_saved_toys_of_a_model_that_differs_far_away_are_refused(tmp_path):
    def toys(norm):
        llh = counting([150, 200, 70], SEARCH, {"s": "mu", "b": norm})
        return mc.calibrate(llh, "mu", toys=20, save=tmp_path / "toys.jsonl")

    toys("k").pvalue(1)
    again = toys("(k)")
    again.pvalue(1)
    assert again.toys_run == 0
    with pytest.raises(mc.InputError, match="another analysis"):
        toys("min(k, 3)")


@pytest.mark.parametrize(("size", "is_reused"), [(50, True), (2, False)])
def test_toys_from_a_release_that_bounded_the_signal_still_open(tmp_path, size, is_reused):
    def toys(top):
        limits = {"mu": {"limits": [0, top]}}
        llh = counting([105], {"s": exact(size), "b": exact(100)}, {"s": "mu"}, parameters=limits)
        return mc.calibrate(llh, "mu", toys=20, save=path)

    path = tmp_path / "toys.jsonl"
    toys(10).pvalue(0.5)
    lines = [
        {k: x for k, x in json.loads(line).items() if k != "model"} for line in path.read_text().splitlines()
    ]
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    if is_reused:
        resumed = toys(None)
    else:
        with pytest.warns(mc.AnalysisWarning, match="new ones are run"):
            resumed = toys(None)
    resumed.pvalue(0.5)
    assert resumed.toys_run == 20 * (not is_reused)


def test_a_signal_is_heard_inside_the_compiled_loop():
    rng = np.random.default_rng(1)
    top = rng.uniform(50, 100, 300)
    shapes = {f"a{i}": {"samples": ["b"], "up": top * rng.normal(1, 0.03, 300)} for i in range(300)}
    llh = counting(
        rng.poisson(top), {"s": exact(*top / 20), "b": exact(*top)}, {"s": "mu"}, systematics=shapes
    )
    core, toys = llh.core, 1_000_000 // 300
    seen, many = core.observation, np.ones((toys, 1))
    arrays = many * seen.counts, many * core.model.simulated_events, rng.normal(size=(toys, 300))
    points = core.start[np.newaxis], np.empty((0, 301))
    frames = []

    def stop(number, frame):
        frames.append(frame)
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGINT, stop)
    try:
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt) as caught:
            seen.compiled.fit_toys(*arrays, core.free, core.low, core.high, [0], *points)
    finally:
        signal.signal(signal.SIGINT, before)
    assert any(str(entry.path).endswith((".pxi", ".pyx")) for entry in caught.traceback)
