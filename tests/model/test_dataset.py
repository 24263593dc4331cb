import pickle

import awkward as ak
import hist
import numpy as np
import pytest

from mcllh_root import AnalysisWarning, Dataset, InputError
from mcllh_root.histograms.tally import Report


def weighted(values, variances):
    histogram = hist.Hist.new.Reg(len(values), 0, len(values)).Weight()
    histogram[...] = np.stack([values, variances], axis=-1)
    return histogram


@pytest.mark.parametrize("container", [list, ak.Array])
def test_events_of_weight_zero_are_dropped_and_the_rest_kept(container):
    dataset = Dataset.from_bins(container([[1, 0, 2], [], [-3, 1], [0]]))
    assert dataset.count.tolist() == [2, 0, 2, 0]
    assert dataset.sumw.tolist() == [3, 0, -2, 0]
    assert dataset.sumw2.tolist() == [5, 0, 10, 0]
    assert dataset.max_weight.tolist() == [2, 0, 1, 0]
    assert dataset.events.offsets.tolist() == [0, 2, 2, 4, 4]
    assert dataset.events.weights.tolist() == [1, 2, -3, 1]
    assert dataset.report == Report(read=6, selected=6, zero_weight=2, negative=1)


@pytest.mark.parametrize("bins", [(3, 4), (30, 40), (300, 400)])
def test_events_agree_with_numpy_and_keep_their_columns(bins):
    random = np.random.default_rng(2)
    x, y = random.uniform(-0.1, 1.1, (2, 3000))
    weights = random.normal(1, 1, 3000)
    edges = [np.linspace(0, 1, n + 1) for n in bins]
    dataset = Dataset.from_events([x, y], weights, binning=edges, columns={"x": x, "y": y, "w": weights})
    for sums, power in ((dataset.count, 0), (dataset.sumw, 1), (dataset.sumw2, 2)):
        np.testing.assert_allclose(sums, np.histogram2d(x, y, edges, weights=weights**power)[0], atol=1e-12)
    events = dataset.events
    np.testing.assert_array_equal(events.columns["w"], events.weights)
    flat = (events.columns["x"] * bins[0]).astype(int) * bins[1] + (events.columns["y"] * bins[1]).astype(int)
    np.testing.assert_array_equal(flat, np.repeat(np.arange(dataset.sumw.size), np.diff(events.offsets)))


def test_what_is_left_out_is_counted():
    with pytest.warns(AnalysisWarning, match="1 of 5 .* NaN"):
        dataset = Dataset.from_events([-1, 0.5, 1, 7, np.nan], binning=[0, 1])
    assert dataset.report == Report(read=5, selected=5, nan=1, underflow=1, overflow=2)
    assert Dataset.from_events([-1, 0.5, 1, 7], 0.5, binning=[0, 1], flow="fold").sumw.tolist() == [2]


def test_no_events_at_all():
    dataset = Dataset.from_events([], binning=[0, 1, 2])
    assert (dataset.count.tolist(), dataset.events.offsets.tolist()) == ([0, 0], [0, 0, 0])


def test_moments_without_a_count_have_the_effective_one():
    dataset = Dataset.from_moments([6, 1, 0, 0, 5], [4, 4, 0, 2, 0])
    assert dataset.count.tolist() == [9, 1, 0, 1, np.inf]
    assert dataset.events is None
    assert dataset.max_weight is None


def test_given_counts_are_kept_except_in_exact_cells():
    assert Dataset.from_moments([6, 1, 0, 5], [4, 4, 0, 0], [20, 0.25, 0, 3]).count.tolist() == [
        20,
        0.25,
        0,
        np.inf,
    ]


def test_exact_dataset_has_no_error_and_keeps_its_events():
    dataset = Dataset.from_bins([[1, 2], []], exact=True)
    assert (dataset.count.tolist(), dataset.sumw2.tolist(), len(dataset.events)) == ([np.inf, 0], [0, 0], 2)


@pytest.mark.parametrize(
    "histogram",
    [
        (np.array([3, 0, 2]), np.arange(4)),
        (np.array([3 + 4e-16, 0, 2 - 4e-16]), np.arange(4)),
        (np.float32([3 + 4e-7, 0, 2]), np.arange(4)),
        hist.Hist.new.Reg(3, 0, 3).Double().fill([0, 0, 0, 2, 2, 9]),
        hist.Hist.new.Reg(3, 0, 3, underflow=False).Int64().fill([0, 0, 0, 2, 2, 9]),
        hist.Hist.new.Reg(3, 0, 3, overflow=False).Double().fill([-1, 0, 0, 0, 2, 2]),
        weighted([3, 0, 2], [3 + 4e-16, 0, 2]),
    ],
)
def test_whole_numbers_are_events_of_weight_scale(histogram):
    dataset = Dataset.from_histogram(histogram, scale=0.5)
    assert dataset.count.tolist() == [3, 0, 2]
    assert dataset.sumw.tolist() == [1.5, 0, 1]
    assert dataset.sumw2.tolist() == [0.75, 0, 0.5]
    assert dataset.max_weight.tolist() == [0.5, 0, 0.5]
    events = dataset.events
    assert (events.offsets.tolist(), events.weights.tolist()) == ([0, 1, 1, 2], [0.5, 0.5])
    assert events.multiplicity.tolist() == [3, 2]


def test_histogram_with_variances_has_effective_counts_and_no_events():
    # The last two cells have an error but no contents, and contents but no error.
    dataset = Dataset.from_histogram(weighted([6, 0, 5], [4, 1, 0]), scale=2)
    assert dataset.sumw.tolist() == [12, 0, 10]
    assert dataset.sumw2.tolist() == [16, 4, 0]
    assert dataset.count.tolist() == [9, 1, np.inf]
    assert dataset.events is None


@pytest.mark.parametrize(
    "histogram",
    [
        (np.array([1.5, 2]), np.arange(3)),
        (np.array([1 + 5 * 2.0**-52, 2]), np.arange(3)),
        (np.array([1e-9, 2e-9]), np.arange(3)),
        (np.array([-1, 2]), np.arange(3)),
        hist.Hist.new.Reg(2, 0, 2).Double().fill([0, 1]) * 2,
        hist.Hist.new.Reg(2, 0, 2).Double().fill([0, 1], weight=0.3),
    ],
)
def test_scaled_histogram_without_sumw2_is_refused_unless_exact(histogram):
    with pytest.raises(InputError, match=r"statistics are lost.*`exact`.*`scale`"):
        Dataset.from_histogram(histogram)
    assert Dataset.from_histogram(histogram, exact=True).count[1] == np.inf


def test_any_object_of_the_uhi_protocol_is_read():
    class Axis(list):
        traits = hist.axis.Regular(1, 0, 1).traits

    class Plottable:
        kind = "COUNT"
        axes = (Axis([(0, 1), (1, 4)]),)

        def values(self):
            return np.array([6.0, 1.5])

        def variances(self):
            return np.array([4.0, 0.75])

    dataset = Dataset.from_histogram(Plottable())
    assert (dataset.count.tolist(), dataset.binning.edges[0].tolist()) == ([9, 3], [0, 1, 4])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Dataset.from_bins([1, 2]), "array of weights per bin"),
        (lambda: Dataset.from_bins([]), "array of weights per bin"),
        (lambda: Dataset.from_bins([[1, np.nan]]), "event 1 has nan"),
        (lambda: Dataset.from_bins([[1e200]]), "squared weights must be finite"),
        (lambda: Dataset.from_bins([[1]], binning=[0, 1, 2]), "for 1 bins"),
        (lambda: Dataset.from_events([1, 2], [1], binning=[0, 3]), "there are 2 events"),
        (lambda: Dataset.from_events([1, 2], binning=[0, 3], columns={"e": [1]}), "'e'"),
        (lambda: Dataset.from_events(np.ones((5, 2)), binning=[[0, 3], [0, 3]]), "per axis"),
        (lambda: Dataset.from_events([1], binning=[0, 3], flow="folded"), "did you mean 'fold'"),
        (lambda: Dataset.from_events(np.ma.array([1, 2], mask=[0, 1]), binning=[0, 3]), "masked"),
        (lambda: Dataset.from_events(ak.Array([1, None]), binning=[0, 3]), "masked|real numbers"),
        (lambda: Dataset.from_events(ak.Array([[1], []]), binning=[0, 3]), "rectangular"),
        (lambda: Dataset.from_moments([1, 2], [1]), "one shape"),
        (lambda: Dataset.from_moments([1, 2], [1, -1]), "bin 1 has -1"),
        (lambda: Dataset.from_moments([1], [1], [0]), "positive, finite count"),
        (lambda: Dataset.from_histogram([1, 2]), "is a list, not a histogram"),
        (lambda: Dataset.from_histogram(hist.Hist.new.Reg(2, 0, 1).Mean()), "profile"),
        (lambda: Dataset.from_histogram(weighted([1.5, np.nan], [1, 1])), r"bin \[1, 2\) has nan"),
        (lambda: Dataset.from_histogram(weighted([1.5], [-1])), "negative or infinite variance"),
        (lambda: Dataset.from_histogram(weighted([1], [1]), scale=np.nan), "`scale`"),
        (lambda: Dataset.from_histogram((np.array([2**53 + 1]), np.arange(2))), r"2\^53"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_dataset_is_immutable_also_after_pickling():
    weights = np.array([1.0, 2.0])
    original = Dataset.from_events([0.5, 0.5], weights, binning=[0, 1], columns={"e": weights})
    weights[0] = 9
    for dataset in (original, pickle.loads(pickle.dumps(original))):
        assert dataset.events.columns["e"].tolist() == [1, 2]
        for array in (dataset.sumw, dataset.count, dataset.events.weights, dataset.events.columns["e"]):
            assert not array.flags.writeable
        with pytest.raises(AttributeError):
            dataset.sumw = None


def test_largest_weight_outlives_the_events():
    dataset = Dataset.from_bins([[1, 7]]).without_events()
    assert (dataset.events, dataset.max_weight.tolist()) == (None, [7])


def test_dataset_shows_itself():
    assert (
        repr(Dataset.from_bins([[3, 4], []])) == "<Dataset: 2 bins (1 empty), 2 events, sum of weights 7 ± 5>"
    )
    page = Dataset.from_bins([[3]], binning=hist.axis.StrCategory(["<b>x"]))._repr_html_()
    assert "&lt;b&gt;x" in page
