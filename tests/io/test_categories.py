"""Bins are matched by label in every path, and categories can be chosen by label."""

import hist
import numpy as np
import pytest
import uproot
from scipy import stats
from support.root_histograms import saved, th1

from mcllh_root import AnalysisWarning, Dataset, InputError, Likelihood, read_data, read_dataset
from mcllh_root.histograms.alignment import aligned, aligned_variation
from mcllh_root.io.one_pass import read_all
from mcllh_root.io.request import Request

YIELDS = {"ee": 10, "mm": 30, "em": 5, "tt": 2}


def channels(*order, factor=1):
    """Fill YIELDS into the first of four bins, and one event into the last."""
    made = hist.Hist(hist.axis.StrCategory([], growth=True, name="channel"), hist.axis.Regular(4, 0, 4))
    for channel in order:
        made.fill(channel, [0.5] * YIELDS[channel] * factor + [3.5])
    return made


def labelled(*order, **members):
    return th1(
        [YIELDS.get(name, 0) for name in order], [(i + 1, x) for i, x in enumerate(order) if x], **members
    )


@pytest.fixture
def stored(tmp_path):
    def store(*histograms):
        path = saved(tmp_path / "f.root", **{f"h{i}": each for i, each in enumerate(histograms)})
        return [f"{path}:h{i}" for i in range(len(histograms))]

    return store


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([(2, "b"), (3, "c"), (1, "a")], ("a", "b", "c")),
        ([(3, "c")], ("", "", "c")),
        ([(0, "a"), (0, "b"), (0, "c")], ("a", "b", "c")),
        ([(1, "a"), (7, "beyond"), (1, "again")], ("a", "", "")),
    ],
)
def test_a_label_belongs_to_the_bin_of_its_unique_id(stored, labels, expected):
    assert read_dataset(stored(th1([1, 2, 3], labels))).binning.categories == (expected,)


def test_a_scale_finds_its_bin_by_label(tmp_path):
    cutflow = th1([1000, 400, 50, 7, 7], [(3, "final"), (1, "all"), (4, "twice"), (5, "twice")])
    source = saved(tmp_path / "f.root", cutflow=cutflow, h=th1([50])) + ":h"
    assert read_dataset(source, scale='1 / cutflow["all"]').sumw.tolist() == [0.05]
    for label, message in (("", "no bin label"), ("twice", "several bins")):
        with pytest.raises(InputError, match=message):
            read_dataset(source, scale=f'cutflow["{label}"]')


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (("ee", "mm", "em", ""), ("em", "mm", "ee", ""), {"ee": 20, "mm": 60, "em": 10, "": 0}),
        (("ee", "mm", "", ""), ("tt", "ee"), {"ee": 20, "mm": 30, "tt": 2, "": 0}),
        (("ee", "mm"), ("em", "mm", "tt", ""), {"ee": 10, "mm": 60, "em": 5, "tt": 2}),
        (("ee", ""), ("", "mm"), {"ee": 10, "mm": 30}),
    ],
)
def test_adding_merges_by_label(stored, first, second, expected):
    sources = stored(labelled(*first), labelled(*second))
    dataset = read_dataset(sources)
    assert list(zip(dataset.binning.categories[0], dataset.sumw, strict=True)) == list(expected.items())
    assert read_data(sources).values().tolist() == list(expected.values())


def test_unlabelled_bins_keep_their_place_while_others_move(stored):
    sources = stored(th1([1, 2, 4], [(1, "a"), (2, "b")]), th1([10, 20, 40], [(1, "b"), (2, "a")]))
    assert read_dataset(sources).sumw.tolist() == [21, 12, 44]


@pytest.mark.parametrize(
    "others",
    [
        [th1([1, 2, 3], [(3, "ee")])],
        [th1([1, 2, 3], [(1, "em")])],
        [th1([1, 2, 3], [(1, "mm"), (2, "ee"), (3, "ee")])],
        [labelled("mm", "ee", ""), th1([1, 2, 3])],
    ],
)
def test_contents_whose_place_is_in_doubt_are_refused(stored, others):
    with pytest.raises(InputError, match="label"):
        read_dataset(stored(labelled("ee", "mm", ""), *others))


def test_labels_do_not_excuse_other_edges(stored):
    edges = np.array([0, 1.5, 2], ">f8")
    for order in (("ee", "mm"), ("mm", "ee")):
        with pytest.raises(InputError, match=r"binnings differ|no edge"):
            read_dataset(stored(labelled("ee", "mm"), labelled(*order, fXbins=edges)))


def test_rebinning_and_cutting_go_by_label():
    sample = channels("mm", "em", "ee")
    dataset = read_dataset(sample, binning=read_data(channels("ee", "mm")[:, ::2j]))
    assert (dataset.sumw.tolist(), dataset.report.overflow) == ([[10, 1], [30, 1]], 6)
    with pytest.warns(AnalysisWarning, match="no bin is labelled 'tt'"):
        assert read_dataset(sample, binning=channels("tt", "em")).sumw[:, 0].tolist() == [0, 5]
    with pytest.raises(InputError, match="labels differ"):
        read_dataset(sample, binning=channels("tt"))


@pytest.mark.parametrize(("edges", "expected"), [([1, 2, 3], [30, 5]), ([0, 2, 3], [40, 5]), ([1, 3], [35])])
def test_categories_that_are_cut_or_merged_by_edges_keep_their_labels(edges, expected):
    data = read_data(channels("ee", "mm", "em"), binning=[edges, [0, 1]])
    dataset = read_dataset(channels("em", "ee", "mm"), binning=data)
    assert data.values()[:, 0].tolist() == dataset.sumw[:, 0].tolist() == expected
    with pytest.raises(InputError, match="label"):
        aligned(data, {"a": read_dataset(channels("mm", "em", "ee"), binning=[edges, [0, 1]])}, None)


def test_partial_labels_survive_read_data(stored):
    data, sample = stored(
        labelled("ee", "mm", "", low=0.5, high=3.5), labelled("mm", "ee", "", low=0.5, high=3.5)
    )
    assert read_dataset(sample, binning=read_data(data)).sumw.tolist() == [10, 30, 0]


def test_a_likelihood_matches_samples_and_variations_to_the_data():
    nominal, up, down = (
        Dataset.from_histogram(channels(*order, factor=factor), exact=True)
        for order, factor in ((("mm", "em", "ee"), 2), (("em", "ee", "mm"), 3), (("ee", "mm", "em"), 1))
    )
    data = channels("ee", "em", "mm")
    llh = Likelihood(data, {"a": nominal}, systematics={"s": {"samples": ["a"], "up": up, "down": down}})
    for value in (-1, 0, 1):
        expected = channels("ee", "em", "mm", factor=2 + value).values()
        change = stats.poisson.logpmf(data.values(), expected) - stats.poisson.logpmf(
            data.values(), data.values()
        )
        assert llh.logl(s=value) - llh.logl(s=-1) == pytest.approx(change.sum() + (1 - value**2) / 2)


def test_new_data_take_the_order_of_the_likelihood():
    nominal, up = (Dataset.from_histogram(channels("ee", "mm", factor=n), exact=True) for n in (1, 2))
    keys = {"systematics": {"s": {"up": up, "down": nominal}}, "mask": [[True, False, False, False]] * 2}
    llh = Likelihood(channels("ee", "mm"), {"a": nominal}, **keys)
    changed = llh.replace(data=channels("mm", "ee", factor=3))
    assert changed.logl_bins(s=1)[:, 0] == pytest.approx(stats.poisson.logpmf([30, 90], [20, 60]))
    with pytest.raises(InputError, match="mask could mean either order"):
        llh.replace(data=channels("mm", "ee"), mask=[[True] * 4, [False] * 4])
    with pytest.raises(InputError, match="no place"):
        llh.replace(data=channels("tt", "ee"))


def test_events_move_with_their_bins():
    axis = hist.axis.StrCategory(["a", "b", "c"])
    sample = Dataset.from_events(
        [0, 1, 1, 0, 0], [1, 2, 3, 4, 5], binning=axis, columns={"x": [6, 7, 8, 9, 10]}
    )
    with pytest.warns(AnalysisWarning, match="sample 's'.*no bin is labelled 'd'"):
        moved = aligned(hist.Hist(hist.axis.StrCategory(["b", "d", "a"])), {"s": sample}, None)[1]["s"]
    assert (moved.count.tolist(), moved.max_weight.tolist()) == ([2, 0, 3], [3, 0, 5])
    assert moved.events.offsets.tolist() == [0, 2, 2, 5]
    assert moved.events.weights.tolist() == [2, 3, 1, 4, 5]
    assert moved.events.columns["x"].tolist() == [7, 8, 6, 9, 10]


def test_a_sample_without_labels_takes_those_of_the_data_for_its_variations():
    data = channels("ee", "mm")
    nominal = aligned(data, {"a": Dataset.from_moments(data.values(), data.values())}, None)[1]["a"]
    assert aligned_variation(Dataset.from_histogram(channels("mm", "ee")), nominal, "").sumw.ravel()[
        ::4
    ].tolist() == [10, 30]


def test_what_the_data_cannot_place_is_refused():
    first, second = channels("ee", "mm"), channels("mm", "ee")
    with pytest.raises(InputError, match=r"mm × .* is filled, but has no place"):
        aligned(channels("ee"), {"a": Dataset.from_histogram(first)}, None)
    with pytest.raises(InputError, match="labels differ"):
        aligned(
            first.values(), {"a": Dataset.from_histogram(first), "b": Dataset.from_histogram(second)}, None
        )
    data = Request(first.to_numpy(), is_data=True)
    with pytest.raises(InputError, match="data have no labels"):
        read_all([data, Request(first, binning=data), Request(second, binning=data)])


def test_an_analysis_without_a_binning_takes_the_order_of_the_data():
    data = Request(channels("ee", "mm"), is_data=True)
    assert read_all([data, Request(channels("mm", "ee"), binning=data)])[1].sumw[:, 0].tolist() == [10, 30]
    with pytest.raises(InputError, match="no place"):
        read_all([data, Request(channels("mm", "ee", "tt"), binning=data)])


def test_the_other_bin_is_not_folded(stored):
    made = hist.Hist.new.StrCat(["a", "b"]).Reg(1, 0, 1).Double().fill(["a", "b", "b", "z"], [0, 0, 9, 0])
    for source in (made, stored(th1([1, 2], [(1, "a"), (2, "b")], flow=(0, 1)))):
        with pytest.warns(AnalysisWarning, match="has 1 outside"):
            dataset = read_dataset(source, flow="fold")
        assert (dataset.sumw.ravel().tolist(), dataset.report.overflow) == ([1, 2], 1)


def test_a_numerical_axis_with_labels_is_folded(stored):
    jets = th1([5, 3], [(1, "0"), (2, "1+")], flow=(0, 2), low=-0.5, high=1.5)
    assert read_dataset(stored(jets), flow="fold").sumw.tolist() == [5, 5]


RANDOM = np.random.default_rng(5)
PROCESS, SHIFT = RANDOM.choice(["top", "w", "z"], 300), RANDOM.choice(["nominal", "jesUp"], 300)
X, WEIGHT = RANDOM.uniform(0, 4, 300), RANDOM.uniform(0.5, 2, 300)
COFFEA = (
    hist.Hist.new.StrCat([], growth=True, name="process", label="Process")
    .Reg(3, 0, 3, name="x", label="x [GeV]")
    .StrCat([], growth=True, name="systematic")
    .Weight()
    .fill(PROCESS, X, SHIFT, weight=WEIGHT)
)


@pytest.mark.parametrize("processes", ["top", ["z", "w"]])
@pytest.mark.parametrize("key", ["process", "Process", 0])
def test_select_takes_a_label_or_sums_a_list(stored, processes, key):
    select = {"systematic": "nominal", key: processes}
    chosen = np.isin(PROCESS, processes) & (SHIFT == "nominal")
    expected = [np.histogram(X[chosen], range(4), weights=WEIGHT[chosen] ** power)[0] for power in (1, 2)]
    (source,) = stored(COFFEA)
    with uproot.open(source) as opened:
        datasets = [Dataset.from_histogram(each, select=select) for each in (COFFEA, opened)]
    for dataset in (*datasets, read_dataset(source, select=select)):
        np.testing.assert_allclose([dataset.sumw, dataset.sumw2], expected)
        assert dataset.binning.labels == ("x [GeV]",)
    # Uproot writes no overflow for a histogram that has an axis of categories.
    assert datasets[0].report.overflow == pytest.approx(WEIGHT[chosen & (X >= 3)].sum())


def test_selected_data_are_judged_without_the_other_processes():
    made = hist.Hist.new.IntCat([0, 7], name="run").Weight().fill([0, 0, 7], weight=[1, 1, -0.3])
    assert read_data(made, select={"run": 0}).values().tolist() == [2]


def test_processes_and_variations_do_not_silently_become_bins():
    with pytest.warns(AnalysisWarning, match="become bins.*select={'systematic'"):
        read_dataset(COFFEA, select={"process": "top"})
    for labels in (["jesUp", "jesDown"], ["top", "Data"]):
        with pytest.warns(AnalysisWarning, match="become bins"):
            Dataset.from_histogram(hist.Hist.new.StrCat(labels).Double())
    kept = read_dataset(COFFEA, select={"process": None, "systematic": "nominal"})
    with pytest.raises(InputError, match="give `select`"):
        Likelihood((np.ones(3), np.arange(4)), {"a": kept})


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"proces": "top"}, "no axis 'proces'.*did you mean 'process'"),
        ({"process": "tops"}, "no label 'tops'.*did you mean 'top'"),
        ({"process": ["w", "w"]}, "each once"),
        ({"process": []}, "one or more"),
        ({"process": "w", 0: "z"}, "twice"),
        ({"x": 1}, "no labels"),
        ("top", "must map axes"),
    ],
)
def test_a_bad_select_is_refused(select, message):
    with pytest.raises(InputError, match=message):
        read_dataset(COFFEA, select=select)


def test_select_is_never_passed_over():
    with pytest.raises(InputError, match="no axis of categories"):
        read_dataset(np.histogram([1]), select={"process": "top"})
    with pytest.raises(InputError, match="holds events"):
        read_dataset({"x": [1]}, variable="x", binning=[0, 2], select={"process": "top"})
