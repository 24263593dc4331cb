import dataclasses
import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support.searches import narrow_peak, search
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc
from mcllh_root.inference.diagnosis.blame import Blame, profile_points
from mcllh_root.inference.diagnosis.comparison import MethodFit, fit_method
from mcllh_root.inference.fit.result import FitResult
from mcllh_root.model.methods import METHODS

RECOMMENDED = "barlow_beeston_weighted"


def failed(diagnosis):
    return [check.name for check in diagnosis.checks if not check.passed]


@pytest.mark.parametrize("seed", range(5))
def test_ample_simulation_gives_no_trouble(seed):
    diagnosis = mc.diagnose(search(seed=seed))
    assert (diagnosis.enough, diagnosis.needs_more, diagnosis.notes) == (True, (), ())
    assert diagnosis.verdict.startswith("There is enough simulation.")
    assert "calibrate" not in diagnosis.verdict


@pytest.mark.parametrize("seed", range(5))
def test_a_sample_of_a_few_heavy_events_is_named(seed):
    diagnosis = mc.diagnose(search(fakes=3, seed=seed))
    assert (diagnosis.valid, diagnosis.enough, diagnosis.needs_more) == (True, False, ("fakes",))
    worst = diagnosis.samples[0]
    assert (worst.name, worst.events, worst.largest_weight) == ("fakes", 3, pytest.approx(200 / 3))
    assert diagnosis.bins[0].sample == "fakes"
    assert "mc.calibrate(llh, 'mu')" in diagnosis.verdict
    assert "mcllh toys" in diagnosis.verdict
    (note,) = diagnosis.notes
    assert note.startswith("gen2_effective is a poor approximation")
    assert "fakes has 3 simulated events" in note


def test_a_heavy_sample_that_is_empty_under_the_peak_changes_only_the_significance():
    datasets = {
        "signal": equal_weights([0, 5000] + [0] * 18, 0.001),
        "background": equal_weights([3000, 1000] + [3000] * 18, 0.001),
        "heavy": equal_weights([1] + [0] * 19, 1.3),
    }
    diagnosis = mc.diagnose(mc.Likelihood([4, 7] + [3] * 18, datasets, norms={"signal": "mu"}))
    assert (failed(diagnosis), diagnosis.needs_more) == (["significance", "pseudo_event_shift"], ("heavy",))
    assert (diagnosis.bins[0].index, diagnosis.bins[0].sample) == (1, "heavy")


def test_bin_differences_are_negative_binomial_less_poisson():
    data, counts = np.array([9, 30, 14]), np.array([4, 9, 7])
    diagnosis = mc.diagnose(
        mc.Likelihood(data, {"a": equal_weights(counts, 2), "known": exact(0, 0, 1e-300)})
    )
    expected = stats.nbinom.logpmf(data, counts, 1 / 3) - stats.poisson.logpmf(data, 2 * counts)
    assert diagnosis.parameter is None
    assert diagnosis.differences["gen2"] == pytest.approx(expected)
    assert diagnosis.bins[0].index == np.abs(expected).argmax()
    assert "significance" not in repr(diagnosis)


@pytest.mark.parametrize("stray", [0, 40])
def test_all_methods_use_the_same_bins(stray):
    def fits(data, counts):
        llh = quietly(data, {"a": equal_weights(counts, 0.05)}, norms={"a": "mu"})
        return mc.diagnose(llh, methods=["gen2", "gen3", "barlow_beeston"])

    plain, padded = fits([12, 7], [200, 180]), fits([12, 7, stray], [200, 180, 0])
    for method, fit in plain.fits.items():
        assert padded.fits[method].result.logl == pytest.approx(fit.result.logl)
        assert padded.fits[method].interval == pytest.approx(fit.interval)
    assert failed(padded) == ["unsimulated_data"] * bool(stray)
    assert ("40 data events in bin 2" in repr(padded)) == bool(stray)


def test_several_regions_with_the_own_method_and_an_executor():
    llh = everything(mc.get_method("gen2", wide_variance=True))
    with ThreadPoolExecutor(2) as executor:
        diagnosis = mc.diagnose(llh, "k", methods="asy", executor=executor)
    assert list(diagnosis.fits) == ["poisson", "asy", "gen2 (wide_variance=True)"]
    assert diagnosis.fits[diagnosis.method].interval == mc.fit(llh).interval("k")
    assert diagnosis.samples[0].name == "tilted"
    known = diagnosis.samples[-1]
    assert (known.name, known.on_parameter, known.on_logl) == ("known", 0, 0)
    assert ("control", 2) not in [(row.region, row.index) for row in diagnosis.bins]  # masked


def test_a_region_without_simulation():
    empty = quietly([2, 0], {"top": equal_weights([0, 0], 1)}, name="control")
    diagnosis = mc.diagnose(search() + empty)
    assert (failed(diagnosis), diagnosis.needs_more) == (["unsimulated_data"], ())
    assert "2 data events in bin 0 of control" in diagnosis.notes[0]


def test_a_sample_without_events_cannot_be_judged():
    datasets = {"a": exact(3, 5), "gone": equal_weights([0, 0], 1)}
    (note,) = mc.diagnose(quietly([4, 6], datasets, norms={"a": "mu"})).notes
    assert note.startswith("The tests cannot judge gone,")


def test_a_failed_fit_leaves_no_verdict():
    datasets = {"a": equal_weights([400, 900], 0.001), "b": equal_weights([800, 200], 0.001)}
    llh = mc.Likelihood([0, 0], datasets, norms={"a": "mu", "b": "k"}, method="bohm_zech")
    with pytest.warns(mc.AnalysisWarning, match="the fit with bohm_zech failed"):
        diagnosis = mc.diagnose(llh, methods="gen2")
    assert (diagnosis.valid, diagnosis.enough) == (False, False)
    assert diagnosis.verdict == "There is no verdict. The fit failed with bohm_zech."


def test_names_stay_text_in_a_notebook():
    html = mc.diagnose(search(fakes=3, names=("signal", "top", "<i>fakes")))._repr_html_()
    assert "&lt;i&gt;fakes needs more" in html
    assert "<i>" not in html


def test_refusals():
    twins = mc.Likelihood([20, 17], {"a": exact(3, 5), "b": exact(3, 5)}, norms={"a": "x", "b": "y"})
    with pytest.raises(mc.FitError, match=r"Poisson fit.*combination of x, y"):
        mc.diagnose(twins)
    with pytest.raises(mc.InputError, match="besides poisson"):
        mc.diagnose(search(method="poisson"), methods=["poisson"])
    with pytest.raises(mc.InputError, match="no parameter 'nu'"):
        mc.diagnose(search(), "nu")


def counting(background_events, observed=150, **keywords):
    """One bin, with a known signal of 50 on a background of 100 from so many simulated events."""
    background = mc.Dataset.from_moments([100.0], [100.0**2 / background_events])
    return quietly([observed], {"signal": exact(50), "top": background}, norms={"signal": "mu"}, **keywords)


@pytest.mark.parametrize(
    ("events", "outcome", "opening"),
    [
        (10_000, "negligible", "There is enough simulation."),
        (11, "handled", f"The simulation's error matters, and {RECOMMENDED} handles it."),
        (9, "doubtful", "There is not enough simulation: top needs more."),
    ],
)
def test_three_outcomes_open_the_report_with_the_number_to_quote(events, outcome, opening):
    llh = counting(events, method="poisson")
    diagnosis, result = mc.diagnose(llh), mc.fit(llh.replace(method=RECOMMENDED))
    assert (diagnosis.outcome, diagnosis.enough) == (outcome, outcome == "negligible")
    assert diagnosis.verdict.startswith(opening)
    assert len(re.split(r"(?<=\.) ", diagnosis.verdict)) <= 3
    assert ("mcllh toys" in diagnosis.verdict) == (outcome == "doubtful")
    assert ("Do not use poisson: here it ignores" in diagnosis.verdict) == (outcome == "handled")
    assert diagnosis.recommended.interval == result.interval("mu")
    assert "mu = 1.00 in [{:.2f}, {:.2f}]".format(*result.interval("mu")) in diagnosis.quote
    assert diagnosis.quote.startswith("Quote") == (outcome != "doubtful")
    assert " ".join(str(diagnosis).split()).startswith(f"{diagnosis.verdict} {diagnosis.quote}")
    assert json.loads(json.dumps(diagnosis.to_dict()))["outcome"] == outcome


def test_how_many_more_events_follows_from_the_variances():
    # Against 0, the variance is 100 + 100²/n. The significance must stay within 10%: n above about 550.
    diagnosis = mc.diagnose(counting(40), methods=RECOMMENDED)
    assert diagnosis.events_factor == 20
    assert "top needs more: about 20 times as many events" in diagnosis.verdict
    assert [mc.diagnose(counting(40 * factor)).outcome for factor in (10, 20)] == ["handled", "negligible"]


def test_more_events_serve_a_method_that_needs_single_events():
    datasets = {"signal": exact(50), "top": equal_weights([40], 2.5)}
    llh = mc.Likelihood([150], datasets, norms={"signal": "mu"}, method="gluesenkamp2018")
    assert mc.diagnose(llh, methods="chirkin").events_factor == 20


def test_a_prior_is_blamed_for_what_it_did_and_no_sample_is():
    llh = narrow_peak(weight=0.1)
    diagnosis = mc.diagnose(llh)
    assert (diagnosis.outcome, diagnosis.enough, diagnosis.needs_more) == ("negligible", False, ())
    assert failed(diagnosis) == ["pseudo_event_shift"]
    assert "Do not use gen2: its pseudo-events move" in diagnosis.verdict
    assert diagnosis.pseudo_events.samples == ("signal",)
    assert diagnosis.untested == {"gen2": "pseudo-events", "gen2_effective": "pseudo-events"}
    assert diagnosis.samples[0].on_parameter < 0.05
    assert mc.diagnose(llh.replace(method=RECOMMENDED)).enough


def test_the_recommended_method_joins_when_the_chosen_ones_miss_something():
    # asy sees no error of a sample in a bin where that is empty.
    datasets = {"signal": exact(5, 0), "known": exact(1, 500), "heavy": equal_weights([0, 20], 2)}
    diagnosis = mc.diagnose(quietly([7, 540], datasets, norms={"signal": "mu"}, method="asy"), methods="asy")
    assert list(diagnosis.fits) == ["poisson", "asy", RECOMMENDED]
    assert (diagnosis.outcome, diagnosis.needs_more) == ("handled", ("heavy",))


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"poisson", "bin_parameters"}))
def test_a_samples_effect_is_that_of_the_likelihood_with_the_others_exact(name):
    plain = {"empty_bins": "none", "mean_adjustment": False}
    options = {key: x for key, x in plain.items() if key in mc.get_method(name).options}
    datasets = {
        "a": equal_weights([3, 9, 0, 1], 2),
        "b": equal_weights([1, 0, 0, 1], 5),
        "c": exact(4, 1, 2, 0),
    }
    llh = quietly([14, 25, 6, 5], datasets, norms={"a": "mu"}, method=name)
    poisson = fit_method(llh.core.changed(method="poisson"), "mu")
    blame = Blame(poisson, [MethodFit(name, FitResult(llh))], profile_points(poisson, "mu", at_zero=False))

    def tilt(*uncertain):
        others = {x: dataclasses.replace(datasets[x], exact=True) for x in "ab" if x not in uncertain}
        method = mc.get_method(name, **options)
        alone = quietly(llh.data, datasets | others, norms={"a": "mu"}, method=method)
        return np.array([alone.logl_bins(mu=poisson.value) - alone.logl_bins(mu=x) for x in poisson.interval])

    for effects, uncertain in ((blame.by_sample["a"], "a"), (blame.by_sample["b"], "b"), (blame.whole, "ab")):
        assert effects.on_parameter == pytest.approx(tilt(*uncertain) - tilt(), rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("counts", "mask", "merged"),
    [
        ([30, 4, 1, 0, 20], None, [(3, 4)]),
        ([30, 4, 1, 0, 20], [True] * 4 + [False], [(1, 3)]),
        ([30, 30, 30, 12, 30], None, []),
    ],
)
def test_bins_to_merge_are_the_fewest_that_have_five_events(counts, mask, merged):
    datasets = {"signal": exact(0, 0, 0, 30, 0), "known": exact(*[4] * 5), "top": equal_weights(counts, 5)}
    data = 5 * np.array(counts) + [4, 4, 4, 34, 4]
    diagnosis = mc.diagnose(quietly(data, datasets, norms={"signal": "mu"}, mask=mask, method=RECOMMENDED))
    assert [(merge.first, merge.last) for merge in diagnosis.merges] == merged
    assert all(
        f"merge bins {first} to {last}, where top" in " ".join(str(diagnosis).split())
        for first, last in merged
    )


def test_a_sample_too_sparse_for_that_is_diluted():
    datasets = {
        "signal": exact(0, 0, 0, 2),
        "known": exact(500, 30, 8, 0.1),
        "top": equal_weights([2, 0, 0, 0], 2),
    }
    diagnosis = mc.diagnose(quietly([504, 30, 8, 2], datasets, norms={"signal": "mu"}, method=RECOMMENDED))
    assert [(merge.first, merge.last) for merge in diagnosis.merges] == [
        (1, 3)
    ]  # 40 events, ten times 2 or more


def test_an_approximation_is_not_poor_for_its_logl_alone():
    heavy = mc.Dataset.from_moments([1, 80], [0, 3200])
    datasets = {"signal": exact(50, 0), "known": exact(100, 100), "heavy": heavy}
    method = mc.get_method("gen2_effective", empty_bins="none")
    diagnosis = mc.diagnose(
        quietly([150, 40], datasets, norms={"signal": "mu"}, method=method), methods="asy"
    )
    logl = [fit.result.logl for name, fit in diagnosis.fits.items() if name.startswith("gen2")]
    assert abs(logl[0] - logl[1]) > 5
    assert diagnosis.notes == ()
    assert (diagnosis.outcome, diagnosis.ranked_by, diagnosis.needs_more) == (
        "negligible",
        "on_logl",
        ("heavy",),
    )


def test_the_row_of_a_partly_exact_sample_adds_up():
    datasets = {"signal": equal_weights([50, 500], 0.1), "VV": mc.Dataset.from_moments([1000, 2], [0, 1])}
    diagnosis = mc.diagnose(mc.Likelihood([1005, 52], datasets, norms={"signal": "mu"}))
    row = next(line for line in str(diagnosis).splitlines() if line.startswith("VV "))
    assert [float(cell) for cell in row.split()[1:6]] == [4, 2, 1, 0.5, 1000]
    assert [(x.expected, x.exact) for x in diagnosis.samples if x.name == "VV"] == [(1002, 1000)]


def test_a_likelihood_with_parameters_for_its_simulations_error():
    errors = {"stat": {"samples": ["top"], "per_bin": "gaussian", "simulation": True}}
    llh = counting(100, method="bin_parameters", systematics=errors)
    diagnosis = mc.diagnose(llh)
    own = diagnosis.fits["bin_parameters"]
    assert np.ptp(own.interval) / 2 == pytest.approx(np.sqrt(150 + 100) / 50, rel=0.01)
    assert (diagnosis.outcome, own.probabilistic) == ("handled", False)
    assert "Do not use" not in diagnosis.verdict
    assert f"--method {RECOMMENDED}" in mc.diagnose(counting(4, method="bin_parameters")).verdict
    with pytest.raises(mc.InputError, match="only bin_parameters has"):
        mc.diagnose(llh, list(llh.parameters)[-1])


def test_methods_that_stop_at_zero_are_not_held_to_a_negative_value():
    llh = counting(1e6, observed=80, method=RECOMMENDED, parameters={"mu": {"limits": [-1, 5]}})
    diagnosis = mc.diagnose(llh)
    assert diagnosis.recommended.value == pytest.approx(-0.4, abs=1e-3)
    assert diagnosis.enough
    assert diagnosis.untested == dict.fromkeys(["asy", "gen2", "gen2_effective"], "stops at 0")


def test_asimov_data_with_shapes_and_a_region_masked_whole():
    llh = everything(RECOMMENDED).replace(mask={"control": False}).asimov(mu=2, scale=0.5)
    diagnosis = mc.diagnose(llh)
    assert diagnosis.recommended.value == pytest.approx(2, abs=1e-4)
    assert "on Asimov data" in diagnosis.quote
    assert {row.region for row in diagnosis.bins} == {"main"}
    assert diagnosis.notes == ()
