from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support.searches import search
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc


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
    assert (failed(diagnosis), diagnosis.needs_more) == (["significance"], ("heavy",))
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
