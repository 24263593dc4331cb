"""Cells, priors, parameters, sums of regions, and what a likelihood says about bad input."""

import pickle
import threading
import warnings

import hist
import numpy as np
import pytest
from scipy import stats
from support.exact_likelihood import exact_bins
from support.samples import assert_exact, likelihood

import mcllh_root as mc
from mcllh_root import AnalysisWarning, Dataset, InputError, Likelihood

COUNTS = [3, 7, 5]
TOP = Dataset.from_bins([[1.0, 2.0], [3.0, 1.5, 2.0], [4.0]])
WW = Dataset.from_moments([1.0, 1.0, 2.0], [0.1, 0.2, 0.1])


def simple(**keywords):
    return Likelihood(COUNTS, {"top": TOP, "ww": WW}, **{"norms": {"top": "mu"}} | keywords)


@pytest.mark.parametrize("name", ["gen2", "gen3", "gen2_effective", "barlow_beeston"])
@pytest.mark.parametrize("pseudo_weight", ["max", "mean"])
@pytest.mark.parametrize("count", [0.4, 1.0, 2.5, None])
def test_given_counts_and_pseudo_weights(name, pseudo_weight, count):
    nothing = (0.0, 0.0, count)
    samples = [
        [(2.0, 5.0, count), nothing, nothing, nothing, nothing, (1.0, 1.5, count)],
        [[0.5, 0.7]] * 5 + [[]],
    ]
    options, counts = {"pseudo_weight": pseudo_weight, "empty_bins": "all"}, [4, 0, 2, 1, 9, 3]
    assert_exact(
        likelihood(counts, samples, name, options).logl_bins(), exact_bins(counts, samples, name, options)
    )


def test_a_dataset_with_an_exact_cell_is_not_adjusted_and_has_no_empty_source():
    samples = [[(2.0, 3.0, None), (1.0, 0.0, None), *[(0.0, 0.0, None)] * 3], [[0.5, 0.7]] * 5]
    for name in ("gen2", "barlow_beeston"):
        assert_exact(
            likelihood([4, 0, 2, 1, 9], samples, name).logl_bins(), exact_bins([4, 0, 2, 1, 9], samples, name)
        )


def test_results_do_not_depend_on_keeping_events():
    sparse = Dataset.from_bins([[1.0, 5.0], [], [2.0]])
    expected = exact_bins(COUNTS, [[[1.0, 5.0], [], [2.0]], [[0.5]] * 3], "gen2")
    assert_exact(likelihood(COUNTS, [sparse.without_events(), [[0.5]] * 3], "gen2").logl_bins(), expected)


def test_bins_without_simulation():
    data = (np.array([2, 0, 5]), np.array([0, 10, 20, 30]))
    with pytest.warns(AnalysisWarning, match=r"5 data events are left out.* bin \[20, 30\)") as caught:
        llh = Likelihood(data, {"top": Dataset.from_bins([[1.0, 1.0], [], []])}, method="poisson")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert llh.left_out.tolist() == [False, False, True]
    assert_exact(llh.logl_bins(), [stats.poisson.logpmf(2, 2), 0, 0])
    filled = llh.replace(method=mc.get_method("poisson", empty_bins="all"))
    assert not filled.left_out.any()
    assert llh.replace(method="asy").left_out.any()  # which has been said already
    with pytest.warns(AnalysisWarning, match="5 data events are left out"):
        filled.replace(method="poisson")
    assert_exact(filled.logl_bins(), stats.poisson.logpmf([2, 0, 5], [2, 1, 1]))


def test_a_cell_with_only_an_error_is_empty_and_one_without_is_exact():
    llh = Likelihood([0, 3], {"a": Dataset.from_moments([0, 2.5], [4, 0])})
    assert_exact(llh.logl_bins(), [0, stats.poisson.logpmf(3, 2.5)])


def test_negative_sums_are_empty_or_refused():
    datasets = {"top": TOP, "nlo": Dataset.from_bins([[0.1], [0.1, -0.3], [0.2, -0.1]])}
    with pytest.warns(AnalysisWarning, match="sample 'nlo' sum below 0 in bin 1,"):
        llh = Likelihood(COUNTS, datasets, method="poisson")
    assert_exact(llh.logl_bins(), stats.poisson.logpmf(COUNTS, [3.1, 6.5, 4.1]))
    with pytest.raises(InputError, match="sample 'nlo' sum below 0 in bin 1"):
        Likelihood(COUNTS, datasets, negative="error")


def test_a_sample_without_events_takes_no_part():
    with pytest.warns(AnalysisWarning, match="sample 'gone' has no filled bin"):
        llh = Likelihood(
            COUNTS, {"top": TOP, "gone": Dataset.from_bins([[]] * 3)}, norms={"top": "a", "gone": "b"}
        )
    assert llh.unconstrained == ("b",)
    assert llh.logl(b=7) == Likelihood(COUNTS, {"top": TOP}).logl()
    assert llh.logl_gradient()["b"] == 0


def test_many_pseudo_events_are_reported():
    with pytest.warns(AnalysisWarning, match=r"pseudo-events make up 44% .*'qcd'"):
        llh = Likelihood(COUNTS, {"top": TOP, "qcd": Dataset.from_bins([[], [27.0], []])})
    qcd = llh.yields()["qcd"]  # one event in three bins, so μ = 1/3
    assert_exact([qcd.mean, qcd.pseudo, qcd.sumw, qcd.count], [[9, 9, 9], [9, 0, 9], [0, 27, 0], [0, 1, 0]])


def test_bins_keep_the_shape_of_the_data():
    data = hist.Hist.new.Reg(2, 0, 2).Reg(3, 0, 3).Double()
    data[...] = counts = np.arange(6).reshape(2, 3)
    llh = Likelihood(data, {"a": Dataset.from_moments(counts + 1.0, np.zeros((2, 3)))})
    assert_exact(llh.logl_bins(), stats.poisson.logpmf(counts, counts + 1))
    assert llh.left_out.shape == (2, 3)


def test_norms_as_expressions():
    llh = simple(method="poisson", norms={"top": "mu^2 * k", "ww": "(3 - k)/2"})
    mean = 1.5**2 * 0.8 * TOP.sumw + 1.1 * WW.sumw
    pull = COUNTS / mean - 1
    assert_exact(llh.logl(mu=1.5, k=0.8), stats.poisson.logpmf(COUNTS, mean).sum())
    expected = [pull @ (2 * 1.5 * 0.8 * TOP.sumw), pull @ (1.5**2 * TOP.sumw - WW.sumw / 2)]
    assert_exact([*llh.logl_gradient(mu=1.5, k=0.8).values()], expected)
    assert simple(norms={"top": 2.5}).logl() == simple().logl(mu=2.5)


def test_defaults_of_parameters():
    llh = simple(
        norms={"top": "mu * k", "ww": "1 + 0.1 * theta"},
        parameters={"k": {"start": 2}, "theta": {"constraint": {"mean": 0, "sigma": 2}}},
    )
    assert llh.start.tolist() == [1, 2, 0]
    assert llh.bounds == [(0, np.inf), (0, np.inf), (-np.inf, np.inf)]
    assert llh.replace(parameters={"k": {"fixed": True}}).bounds[1] == (2, 2)
    assert_exact(llh.logl(theta=1) - llh.logl_bins(theta=1).sum(), stats.norm.logpdf(1, 0, 2))
    assert llh.log_probability([-1, 2, 0]) == -np.inf
    assert llh.log_probability([1, 2, 0]) == llh.logl()


def test_sums_share_parameters_and_count_constraints_once():
    constrained = {"mu": {"constraint": {"mean": 1, "sigma": 0.5}}}
    signal = simple(parameters=constrained, name="signal")
    control = Likelihood(
        [4, 4, 4], {"top": TOP}, norms={"top": "mu * k"}, parameters=constrained, method="asy"
    )
    both = signal + control
    assert list(both.parameters) == ["mu", "k"]
    assert list(both.regions) == ["signal", "main"]
    bins = np.concatenate([signal.logl_bins(mu=1.2), control.logl_bins(mu=1.2, k=0.9)])
    assert_exact(both.logl_bins(mu=1.2, k=0.9), bins)
    assert_exact(both.logl(mu=1.2, k=0.9), bins.sum() + stats.norm.logpdf(1.2, 1, 0.5))
    assert both.left_out.shape == (6,)
    assert list(sum([control, control, control]).regions) == ["main", "main_2", "main_3"]
    assert both.replace(data={"main": COUNTS}).regions["main"].data.tolist() == COUNTS
    with pytest.raises(InputError, match="one region"):
        both.yields()
    with pytest.raises(InputError, match=r"'mu' is declared with start 1\.0 and 2\.0"):
        simple(parameters={"mu": {"start": 1}}) + simple(parameters={"mu": {"start": 2}})


def test_pickles_without_warning_again():
    with warnings.catch_warnings(action="ignore"):
        llh = Likelihood(COUNTS, {"a": Dataset.from_bins([[1.0], [], [2.0]])}, norms={"a": "mu"}) + simple()
    copy = pickle.loads(pickle.dumps(llh))
    assert (copy.logl(mu=2), copy.warnings, copy.parameters) == (llh.logl(mu=2), llh.warnings, llh.parameters)


def test_threads_do_not_disturb_each_other():
    rng = np.random.default_rng(1)
    energy = rng.uniform(1, 9, 3000)
    dataset = Dataset.from_events(energy, 50.0, binning=np.linspace(1, 9, 301), columns={"E": energy})
    llh = Likelihood(
        rng.poisson(500, 300),
        {"a": dataset},
        norms={"a": "mu"},
        reweights={"a": "E^slope"},
        parameters={"slope": {}},
    )
    points = rng.uniform(0, 1, (4, 2))
    expected, wrong = [llh.logl_and_gradient_at(x) for x in points], []

    def work(i):
        for _ in range(40):
            value, gradient = llh.logl_and_gradient_at(points[i])
            wrong.append(value != expected[i][0] or (gradient != expected[i][1]).any())

    threads = [threading.Thread(target=work, args=(i,)) for i in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert wrong == [False] * 160


def test_summaries_show_names_as_text_and_say_asimov():
    llh = Likelihood([1.5, 2, 3], {"<b>top</b>": TOP}, norms={"<b>top</b>": "mu"}, name="<i>")
    assert "Asimov" in repr(llh)
    assert "Asimov" not in repr(simple())
    assert "&lt;b&gt;top" in llh._repr_html_()
    assert "<i>" not in llh._repr_html_()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"norms": {"tpo": "mu"}}, "no sample 'tpo' in `norms`; did you mean 'top'"),
        ({"norms": {"top": -1}}, "the norm of sample 'top' is -1"),
        ({"norms": {"top": "mu +"}}, "the norm of sample 'top'"),
        ({"method": "gen22"}, "did you mean 'gen2'"),
        ({"method": "chirkin"}, "sample 'ww' has only sums of weights; use gen2"),
        ({"method": "exact_cpd"}, "those of sample 'top' differ in bins 0, 1"),
        ({"mask": [2, 0, 1]}, "truth values"),
        ({"mask": [True]}, r"shape \(1,\)"),
        ({"negative": "eror"}, "did you mean 'error'"),
        ({"parameters": {"muu": {}}}, "did you mean 'mu'"),
        ({"parameters": {"mu": {"limit": [0, 1]}}}, "did you mean 'limits'"),
        ({"parameters": {"mu": {"limits": [2, 1]}}}, "must rise"),
        ({"parameters": {"mu": {"start": -1}}}, "outside its limits"),
        ({"parameters": {"mu": {"fixed": "no"}}}, "true or false"),
        ({"parameters": {"mu": {"constraint": {"mean": 1, "sigma": 0}}}}, "above 0"),
        ({"parameters": {"mu": 1.0}}, "must be a mapping"),
    ],
)
def test_refusals_when_made(keywords, message):
    with pytest.raises(InputError, match=message):
        simple(**keywords)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"mu": -0.5}, "sample 'top' is -0.5 at mu = -0.5"),
        ({"mu": np.nan}, "parameter 'mu'"),
        ({"mu": np.inf}, "parameter 'mu' must be finite"),
        ({"mu": 1e200}, "too large"),
        ({"mu": "1"}, "parameter 'mu' must be a number"),
        ({"muu": 1.0}, "did you mean 'mu'"),
    ],
)
def test_refusals_when_called(values, message):
    for call in (simple().logl, simple().logl_bins, simple().logl_gradient):
        with pytest.raises(InputError, match=message):
            call(**values)


def test_refusals_of_datasets():
    with pytest.raises(InputError, match=r"shape \(2,\), but sample 'top' has \(3,\)"):
        Likelihood([1, 2], {"top": TOP})
    with pytest.raises(InputError, match="binnings differ"):
        Likelihood((np.array([1]), np.array([0, 1])), {"a": Dataset.from_events([0.5], binning=[0, 2])})
    with pytest.raises(InputError, match="sample 'a' has negative ones; use gen2"):
        Likelihood([1], {"a": Dataset.from_bins([[2.0, -1.0]])}, method="gen1")
    with pytest.raises(InputError, match="counts up to 1000"):
        Likelihood([1001], {name: Dataset.from_bins([[2.0]]) for name in "ab"}, method="exact_cpd")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gen3", {"s": 0}, "above 0"),
        ("gen3", {"s": np.nan}, "must be a number"),
        ("asy", {"a": -1}, "must be a number from 0"),
        ("asy", {"s": 1}, "no option 's' in asy"),
        ("gen2", {"mean_adjustment": "no"}, "true or false"),
        ("gen2", {"empty_bins": "al"}, "did you mean 'all'"),
    ],
)
def test_refusals_of_options(name, options, message):
    with pytest.raises(InputError, match=message):
        mc.get_method(name, **options)


def test_the_plain_function():
    weights = [[[1.0, 2.0], [3.0, 1.5, 2.0], [4.0]], [np.array([0.1]), np.array([]), np.array([0.3, 0.2])]]
    assert_exact(mc.logl_bins(COUNTS, weights=weights, method="gen1"), exact_bins(COUNTS, weights, "gen1"))
    assert_exact(mc.logl_bins(COUNTS, weights=weights[0]), exact_bins(COUNTS, weights[:1], "gen2"))
    moments = np.array([[[3, 6, 4], [1, 1, 2]], [[5, 13, 16], [0.1, 0.2, 0.1]], [[2, 3, 1], [20, 9, 50]]])
    samples = [[tuple(cell) for cell in sample] for sample in moments.transpose(1, 2, 0)]
    got = mc.logl_bins(COUNTS, sumw=moments[0], sumw2=moments[1], count=moments[2], method="gen3")
    assert_exact(got, exact_bins(COUNTS, samples, "gen3"))
    assert_exact(mc.logl_bins(3, sumw=2, sumw2=1), [stats.nbinom.logpmf(3, 4, 1 / 1.5)])
    with pytest.raises(InputError, match="either"):
        mc.logl_bins(COUNTS, weights=weights, sumw=moments[0])
