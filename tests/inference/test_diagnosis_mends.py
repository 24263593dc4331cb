"""The diagnosis where the recommended method alone is not enough, and of several parameters."""

import json
import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import mcllh_root as mc
from mcllh_root.inference.diagnosis.lopsided import lopsided_bias

METHOD = "barlow_beeston_weighted"


def simulated(truth, ratio, rng):
    events = rng.poisson(truth * ratio)
    return mc.Dataset.from_moments(events / ratio, events / ratio**2)


def twins(bins=200, ratio=1.0):
    rng = np.random.default_rng(1)
    truth = np.array([1 + 0.03 * np.sign(np.arange(bins) - bins / 2 + 0.5), np.ones(bins)]) * 1e6 / bins
    datasets = {name: simulated(x, ratio, rng) for name, x in zip("ab", truth, strict=True)}
    return mc.Likelihood(rng.poisson(truth.sum(axis=0)), datasets, method=METHOD, norms={"a": "mu", "b": "k"})


def test_samples_that_look_alike_get_a_widened_interval():
    diagnosis = mc.diagnose(twins())
    alike = diagnosis.look_alike
    # With equal norms and as much simulation as data, it is 1 + 2·bins / (events·0.03²).
    assert alike.inflation == pytest.approx(1 + 2 * 200 / (1e6 * 0.03**2), abs=0.1)
    ratio = np.ptp(diagnosis.quoted.interval) / np.ptp(diagnosis.recommended.interval)
    assert ratio == pytest.approx(math.sqrt(alike.inflation), rel=0.01)
    assert (diagnosis.outcome, diagnosis.enough, sorted(alike.samples)) == ("doubtful", False, ["a", "b"])
    assert "handles it" not in str(diagnosis)
    assert diagnosis.quote.startswith("Quote")
    assert f"{diagnosis.quoted.interval[1]:.3f}] at 68%" in diagnosis.quote
    assert json.loads(json.dumps(diagnosis.to_dict()["look_alike"]))["bins"] == alike.bins

    for remedy in (twins(ratio=alike.events_factor), twins(bins=alike.bins // 2 * 2)):
        assert 1.05 < mc.fit(remedy).inflation("mu") < 1.15
        assert mc.diagnose(remedy).look_alike is None


def noisy(noise):
    """Give a model whose generator systematic truly looks like the signal, and was simulated apart."""
    rng, x = np.random.default_rng(2), np.linspace(0, 1, 30)
    signal, top = 3e3 * x**2, np.full(30, 1e5)
    other = top + 0.5 * signal
    up = simulated(other, 1.0, rng) if noise == "independent" else mc.Dataset.from_moments(other, 0 * x)
    nominal = simulated(top, 30.0, rng) if noise == "independent" else mc.Dataset.from_moments(top, 0 * x)
    return mc.Likelihood(
        rng.poisson(signal + top),
        {"signal": mc.Dataset.from_moments(signal, 0 * x), "top": nominal},
        method=METHOD,
        norms={"signal": "mu"},
        systematics={"generator": {"samples": ["top"], "up": up, "noise": noise}},
    )


def test_the_denoised_result_is_quoted_where_it_differs():
    diagnosis, exact = mc.diagnose(noisy("independent")), mc.diagnose(noisy("none"))
    assert (exact.denoising, exact.outcome, exact.quoted) == (None, "negligible", exact.recommended)
    assert (diagnosis.outcome, diagnosis.enough, diagnosis.denoised) == ("doubtful", False, True)
    plain, quoted, true = (
        np.ptp(x.interval) for x in (diagnosis.recommended, diagnosis.quoted, exact.quoted)
    )
    assert 2 * plain < quoted < true
    by_hand = mc.fit(mc.denoise(noisy("independent")).likelihood)
    assert diagnosis.quoted.interval == pytest.approx(by_hand.interval("mu"))
    assert "variations of generator are noisy" in diagnosis.verdict
    assert "denoised" in diagnosis.quote
    assert "handles it" not in str(diagnosis)
    assert "denoised" in mc.plots.overview(diagnosis, figure=Figure()).get_suptitle()


def test_shapes_about_another_nominal_are_named_in_place_of_a_lopsided_bias():
    rng, x = np.random.default_rng(3), np.linspace(0, 1, 8)
    top = mc.Dataset.from_moments(np.full(8, 400.0), np.full(8, 4.0))
    centre = top.sumw + 1.5 * x
    shifts = {f"btag{i}": rng.normal(size=8) for i in range(30)}
    systematics = {k: {"samples": ["top"], "down": centre - y, "up": centre + y} for k, y in shifts.items()}
    signal = mc.Dataset.from_moments(100 * x, 0 * x)
    llh = mc.Likelihood(
        np.round(top.sumw + signal.sumw),
        {"signal": signal, "top": top},
        method=METHOD,
        norms={"signal": "mu"},
        systematics=systematics,
    )
    diagnosis = mc.diagnose(llh)
    assert lopsided_bias(diagnosis.recommended.result, "mu").size < -1
    assert diagnosis.lopsided is None
    assert "30 b-tagging shapes named btag* are centred on another nominal" in " ".join(
        str(diagnosis).split()
    )


def two_strengths():
    """Each has a bin of its own, and only the background under `poor` is poorly simulated."""
    datasets = {
        "one": mc.Dataset.from_moments([100, 0], [0, 0]),
        "two": mc.Dataset.from_moments([0, 100], [0, 0]),
        "top": mc.Dataset.from_moments([300, 300], [0.3, 1200]),
    }
    norms = {"one": "good", "two": "poor"}
    return mc.Likelihood([400, 400], datasets, method=METHOD, norms=norms, poi=["good", "poor"])


def test_each_parameter_of_interest_is_judged_and_the_worst_leads():
    diagnosis = mc.diagnose(two_strengths())
    assert (diagnosis.parameter, diagnosis.outcome, diagnosis.needs_more) == ("poor", "handled", ("top",))
    found = diagnosis.to_dict()["judgements"]
    assert {name: x["outcome"] for name, x in found.items()} == {"good": "negligible", "poor": "handled"}
    assert np.ptp(found["good"]["interval"]) / 2 == pytest.approx(math.sqrt(400) / 100, rel=0.01)
    assert np.ptp(found["poor"]["interval"]) / 2 == pytest.approx(math.sqrt(400 + 1200) / 100, rel=0.01)
    rows = [line.split()[0] for line in str(diagnosis).splitlines() if line.startswith(("good ", "poor "))]
    assert rows == ["poor", "good"]


def test_an_interval_that_a_limit_cuts_off_is_marked_and_warned_of_once():
    llh = two_strengths().replace(parameters={"good": {"limits": [0, 1.1]}})
    with pytest.warns(mc.AnalysisWarning, match="good is cut off") as said:
        diagnosis = mc.diagnose(llh)
    assert len(said) == 1
    marked = [
        line.split()[0] for line in str(diagnosis).splitlines() if line.endswith("cut off by its limits")
    ]
    assert marked == ["good"]


def test_a_named_parameter_is_judged_alone():
    diagnosis = mc.diagnose(two_strengths(), "good")
    assert (list(diagnosis.judgements), diagnosis.outcome) == (["good"], "negligible")
