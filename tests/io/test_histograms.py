import hist
import numpy as np
import pytest
import uproot

from mcllh_root import InputError
from mcllh_root.io.histograms import histogram_data, histogram_dataset
from mcllh_root.model.binning import Binning

RANDOM = np.random.default_rng(3)
POINTS = RANDOM.uniform(-2, 8, (3, 4000))
WEIGHTS = RANDOM.uniform(0.5, 2, 4000)
FINE = [np.arange(7.0), np.array([0, 1, 2.5, 6]), np.arange(5.0)]
COARSE = [[1, 3, 4], [1, 6], [0, 2, 3]]


def filled(dimensions, weights=None):
    storage = hist.storage.Double() if weights is None else hist.storage.Weight()
    histogram = hist.Hist(*map(hist.axis.Variable, FINE[:dimensions]), storage=storage)
    return histogram.fill(*POINTS[:dimensions], weight=weights)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("histograms") / "shapes.root"
    with uproot.recreate(path) as output:
        for dimensions in (1, 2, 3):
            output[f"weighted{dimensions}"] = filled(dimensions, WEIGHTS)
        output["raw"] = filled(1)
        output["scaled"] = (np.array([0.5, 1.5]), np.arange(3.0))
        output["noisy"] = uproot.writing.identify.to_TH1x(
            None, "", np.float32([0, 3.0000002, 7, 0]), 10, 10, 10, 0, 0, np.float64([0, 3, 7.000001, 0]),
            uproot.writing.identify.to_TAxis("xaxis", "mass", 2, 0.0, 2.0),
        )  # fmt: skip
    with uproot.open(path) as opened:
        yield opened


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize("edges", [FINE, COARSE])
@pytest.mark.parametrize("flow", ["drop", "fold"])
def test_cutting_and_rebinning_equal_filling_the_events_again(file, dimensions, edges, flow):
    edges = edges[:dimensions]
    points = POINTS[:dimensions]
    if flow == "fold":
        points = [x.clip(axis[0], axis[-1] - 1e-9) for x, axis in zip(points, edges, strict=True)]
    sumw, sumw2 = (np.histogramdd(list(points), edges, weights=w)[0] for w in (WEIGHTS, WEIGHTS**2))
    for histogram in (file[f"weighted{dimensions}"], filled(dimensions, WEIGHTS)):
        dataset = histogram_dataset([("h", histogram)], binning=edges, flow=flow, scale=2)
        np.testing.assert_allclose(dataset.sumw, 2 * sumw, rtol=1e-12)
        np.testing.assert_allclose(dataset.sumw2, 4 * sumw2, rtol=1e-12)
        outside = dataset.report.underflow + dataset.report.overflow
        assert outside == pytest.approx(WEIGHTS.sum() - sumw.sum(), abs=1e-9)


def test_under_and_overflow_are_counted_apart(file):
    report = histogram_dataset([("h", file["raw"])], binning=[1, 4]).report
    assert (report.underflow, report.overflow) == ((POINTS[0] < 1).sum(), (POINTS[0] >= 4).sum())


def test_unweighted_histograms_add_up_to_events(file):
    dataset = histogram_dataset([("a", file["raw"]), ("b", filled(1))], scale=0.1)
    np.testing.assert_array_equal(dataset.events.multiplicity, 2 * np.histogram(POINTS[0], FINE[0])[0])


def test_unweighted_and_weighted_histograms_add_their_variances(file):
    dataset = histogram_dataset([("a", file["raw"]), ("b", file["weighted1"])])
    np.testing.assert_allclose(dataset.sumw2, np.histogram(POINTS[0], FINE[0], weights=1 + WEIGHTS**2)[0])
    assert dataset.events is None


def test_rounding_is_judged_in_the_stored_type(file):
    assert histogram_dataset([("h", file["noisy"])]).events.multiplicity.tolist() == [3, 7]
    data = histogram_data([("h", file["noisy"])])
    assert (data.values().tolist(), data.axes[0].label) == ([3, 7], "mass")


def test_a_scaled_part_is_named_even_if_the_sum_is_whole(file):
    with pytest.raises(InputError, match="first is scaled or weighted but has no Sumw2"):
        histogram_dataset([("first", file["scaled"]), ("second", file["scaled"])])
    assert histogram_dataset([("h", file["scaled"])], exact=True).sumw.tolist() == [0.5, 1.5]


def test_data_may_be_asimov_but_not_weighted(file):
    assert histogram_data([("h", file["scaled"])]).values().tolist() == [0.5, 1.5]
    with pytest.raises(InputError, match="for counts"):
        histogram_data([("h", file["weighted1"])])


def test_flow_bins_matter_only_when_they_are_folded():
    histogram = hist.Hist.new.Reg(2, 0, 2).Weight().fill([0, 1, 5], weight=[1, 1, np.nan])
    assert histogram_dataset([("h", histogram)]).events.multiplicity.tolist() == [1, 1]
    with pytest.raises(InputError, match="overflow bin has nan"):
        histogram_dataset([("h", histogram)], flow="fold")


def test_different_edges_are_not_added(file):
    with pytest.raises(InputError, match=r"cannot add a and b.*\[0, 1, 2, 3, 4, 5, 6\].*\[0, 1, 2\]"):
        histogram_dataset([("a", file["raw"]), ("b", file["noisy"])])


@pytest.mark.parametrize(
    ("binning", "message"),
    [
        ([0, 1.5, 6], "no edge at 1.5"),
        ([0, 0.3, 6], "no edge at 0.3"),
        ([0, 7], "no edge at 7"),
        ([1, 1 + 1e-9], "no edge"),
        (COARSE, "axes"),
    ],
)
def test_rebinning_needs_existing_edges(file, binning, message):
    with pytest.raises(InputError, match=f"h has 6 bins .* cannot be rebinned .*{message}"):
        histogram_dataset([("h", file["raw"])], binning=binning)


def test_rebinning_tolerates_float32_edges():
    histogram = (np.array([1, 2, 3, 4]), np.float32([0.1, 0.2, 0.3, 0.4, np.inf]))
    assert histogram_dataset([("h", histogram)], binning=[0.2, 0.4, np.inf]).count.tolist() == [5, 4]


@pytest.mark.parametrize(
    "axis",
    [
        hist.axis.Regular(10, 0, 1),
        hist.axis.Variable([0, 0.3, np.inf]),
        hist.axis.StrCategory(["ee", "mumu"]),
    ],
)
def test_data_keep_their_binning_exactly(axis):
    before, after = Binning.of(axis), Binning.of(histogram_data([("h", hist.Hist(axis))]))
    assert (after, after.categories) == (before, before.categories)


def test_labelled_bins_in_another_order_are_refused():
    first, second = (hist.Hist(hist.axis.StrCategory(names)) for names in (["a", "b"], ["b", "a"]))
    for binning in (None, [0, 1, 2], [0, 1]):
        with pytest.raises(InputError, match="labels differ"):
            histogram_data([("first", first), ("second", second)], binning=binning)


def test_pyroot_histograms_are_read_in_roots_order_of_cells():
    root = pytest.importorskip("ROOT")
    histogram = root.TH2F("h", "", 2, np.array([0, 1, 3.0]), 3, 0, 3)
    for x, weight in ((2, 0.5), (2, 0.25), (9, 4)):
        histogram.Fill(x, 0.5, weight)
    dataset = histogram_dataset([("h", histogram)])
    assert dataset.sumw.tolist() == [[0, 0, 0], [0.75, 0, 0]]
    assert (dataset.sumw2[1, 0], dataset.report.overflow) == (0.3125, 4)
