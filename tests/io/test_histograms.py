import hist
import numpy as np
import pytest
import uproot
from scipy.stats import poisson
from support.root_histograms import saved, th1

from mcllh_root import AnalysisWarning, Dataset, InputError, Likelihood, read_data, read_dataset
from mcllh_root.histograms.binning import Binning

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
        dataset = read_dataset([histogram], binning=edges, flow=flow, scale=2)
        np.testing.assert_allclose(dataset.sumw, 2 * sumw, rtol=1e-12)
        np.testing.assert_allclose(dataset.sumw2, 4 * sumw2, rtol=1e-12)
        outside = dataset.report.underflow + dataset.report.overflow
        assert outside == pytest.approx(WEIGHTS.sum() - sumw.sum(), abs=1e-9)


def test_under_and_overflow_are_counted_apart(file):
    report = read_dataset([file["raw"]], binning=[1, 4]).report
    assert (report.underflow, report.overflow) == ((POINTS[0] < 1).sum(), (POINTS[0] >= 4).sum())


def test_unweighted_histograms_add_up_to_events(file):
    dataset = read_dataset([file["raw"], filled(1)], scale=0.1)
    np.testing.assert_array_equal(dataset.events.multiplicity, 2 * np.histogram(POINTS[0], FINE[0])[0])


def test_unweighted_and_weighted_histograms_add_their_variances(file):
    dataset = read_dataset([file["raw"], file["weighted1"]])
    np.testing.assert_allclose(dataset.sumw2, np.histogram(POINTS[0], FINE[0], weights=1 + WEIGHTS**2)[0])
    assert dataset.events is None


def test_rounding_is_judged_in_the_stored_type(file):
    assert read_dataset([file["noisy"]]).events.multiplicity.tolist() == [3, 7]
    data = read_data([file["noisy"]])
    assert (data.values().tolist(), data.axes[0].label) == ([3, 7], "mass")


def test_a_scaled_part_is_named_even_if_the_sum_is_whole(file):
    with pytest.raises(InputError, match="is scaled or weighted but has no Sumw2"):
        read_dataset([file["scaled"], file["scaled"]])
    assert read_dataset([file["scaled"]], exact=True).sumw.tolist() == [0.5, 1.5]


def test_data_may_be_asimov_but_not_weighted(file):
    assert read_data([file["scaled"]]).values().tolist() == [0.5, 1.5]
    with pytest.raises(InputError, match="for counts"):
        read_data([file["weighted1"]])


def test_flow_bins_matter_only_when_they_are_folded():
    histogram = hist.Hist.new.Reg(2, 0, 2).Weight().fill([0, 1, 5], weight=[1, 1, np.nan])
    assert read_dataset([histogram]).events.multiplicity.tolist() == [1, 1]
    with pytest.raises(InputError, match="overflow bin has nan"):
        read_dataset([histogram], flow="fold")


def test_different_edges_are_not_added(file):
    with pytest.raises(InputError, match=r"cannot add .*\[0, 1, 2, 3, 4, 5, 6\].*\[0, 1, 2\]"):
        read_dataset([file["raw"], file["noisy"]])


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
    with pytest.raises(InputError, match=f"has 6 bins .* cannot be rebinned .*{message}"):
        read_dataset([file["raw"]], binning=binning)


def test_rebinning_tolerates_float32_edges():
    histogram = (np.array([1, 2, 3, 4]), np.float32([0.1, 0.2, 0.3, 0.4, np.inf]))
    assert read_dataset([histogram], binning=[0.2, 0.4, np.inf]).count.tolist() == [5, 4]


@pytest.mark.parametrize(
    "axis",
    [
        hist.axis.Regular(10, 0, 1),
        hist.axis.Variable([0, 0.3, np.inf]),
        hist.axis.StrCategory(["ee", "mumu"]),
    ],
)
def test_data_keep_their_binning_exactly(axis):
    before, after = Binning.of(axis), Binning.of(read_data([hist.Hist(axis)]))
    assert (after, after.categories) == (before, before.categories)


def test_pyroot_histograms_are_read_in_roots_order_of_cells():
    root = pytest.importorskip("ROOT")
    histogram = root.TH2F("h", "", 2, np.array([0, 1, 3.0]), 3, 0, 3)
    for x, weight in ((2, 0.5), (2, 0.25), (9, 4)):
        histogram.Fill(x, 0.5, weight)
    dataset = read_dataset([histogram])
    assert dataset.sumw.tolist() == [[0, 0, 0], [0.75, 0, 0]]
    assert (dataset.sumw2[1, 0], dataset.report.overflow) == (0.3125, 4)


class ResultPointer:
    """Stands in for RDataFrame's RResultPtr<TH1D>, which forwards all other attributes to its histogram."""

    def __init__(self, histogram):
        self._histogram = histogram

    def GetValue(self):
        return self._histogram

    def __getattr__(self, name):
        return getattr(self._histogram, name)


def test_a_result_of_rdataframe_is_its_histogram():
    def giving(**answers):
        return type("TH1D", (), {name: staticmethod(lambda *_, x=x: x) for name, x in answers.items()})()

    axis = giving(
        GetNbins=2, IsVariableBinSize=0, GetXmin=0, GetXmax=4, GetLabels=0, GetTitle="m", GetName=""
    )
    axes = dict.fromkeys(("GetXaxis", "GetYaxis", "GetZaxis"), axis)
    histogram = giving(GetNcells=4, GetDimension=1, InheritsFrom=False, GetSumw2N=0, **axes)
    histogram.GetBinContent = [0, 3, 5, 1].__getitem__
    dataset = read_dataset(ResultPointer(histogram), binning=ResultPointer(histogram))
    assert (dataset.sumw.tolist(), dataset.binning.edges[0].tolist()) == ([3, 5], [0, 2, 4])


def test_results_of_the_real_rdataframe():
    frame = pytest.importorskip("ROOT").RDataFrame(5).Define("x", "double(rdfentry_)")
    assert read_data(frame.Histo1D(("h", "", 2, 0, 4), "x")).values().tolist() == [2, 2]
    with pytest.raises(InputError, match="profile"):
        read_dataset(frame.Profile1D(("p", "", 2, 0, 4), "x", "x"))


@pytest.mark.parametrize(
    ("contents", "buffer", "sumw", "sumw2"),
    [
        ([0, 0], [3, 1, 0.5, 1, 1.0, 1, 2.0, 1, 0.5], [1, 1], [1, 1]),
        ([4, 0], [2, 0.5, 0.5, -2, 1.5], [4.5, -2], [4.25, 4]),
        ([1, 1], [-2, 1, 0.5, 1, 1.5], [1, 1], [1, 1]),  # these are in the bins already
    ],
)
def test_buffered_entries_count_once(tmp_path, contents, buffer, sumw, sumw2):
    with uproot.open(saved(tmp_path / "f.root", h=th1(contents, buffer=buffer))) as opened:
        for _ in range(2):  # uproot's own arrays must stay as they are
            dataset = read_dataset(opened["h"])
            assert (dataset.sumw.tolist(), dataset.sumw2.tolist()) == (sumw, sumw2)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"sumw2": [0, np.nan, 1, 0]}, r"variance: bin \[0, 1\) has nan"),
        ({"sumw2": [0, 1, -1, 0]}, r"variance: bin \[1, 2\) has -1"),
        ({"sumw2": [0, 1, 1]}, "3 numbers for 4 cells"),
        ({"fXbins": np.array([0, 5], ">f8")}, "2 bins has 2 edges"),
        ({"buffer": [1, 1, 0.5], "high": 0.0}, "BufferEmpty"),
        ({"buffer": [1, 1, 7.0], "fBits2": 2}, "BufferEmpty"),
        ({"buffer": [2, 1, 0.5]}, "claims 2 entries"),
    ],
)
def test_what_uproot_would_paper_over_is_refused(tmp_path, members, message):
    path = saved(tmp_path / "f.root", h=th1([2, 3], **members))
    with uproot.open(path) as opened:
        for source in (path, opened["h"]):
            with pytest.raises(InputError, match=message):
                read_dataset(source)


@pytest.mark.parametrize("flow", ["drop", "fold"])
@pytest.mark.parametrize(
    "axis", [hist.axis.Regular(4, -2, 2, circular=True), hist.axis.Variable([0, 1, 3], circular=True)]
)
def test_events_wrap_around_a_circular_axis(axis, flow):
    made = hist.Hist(axis).fill(POINTS[0])
    events = {"x": np.append(POINTS[0], np.inf)}
    for binning in (axis, read_data(made), read_data(made, binning=axis.edges)):
        dataset = read_dataset(events, variable="x", binning=binning, flow=flow)
        assert (dataset.sumw.tolist(), dataset.report.overflow) == (made.values().tolist(), 1)


def test_the_overflow_of_a_circular_axis_is_not_folded():
    made = hist.Hist(hist.axis.Regular(2, 0, 2, circular=True)).fill([2.5, np.nan])
    with pytest.warns(AnalysisWarning, match="has 1 outside"):
        assert read_data(made, flow="fold").values().tolist() == [1, 0]


@pytest.mark.parametrize("bad", [-3, -0.5, np.nan, np.inf])
def test_impossible_data_matter_only_where_they_are_kept(tmp_path, bad):
    path = saved(tmp_path / "f.root", h=th1([10, 9, bad], sumw2=[0, 10, 9, 50, 0]))
    assert read_data(path, binning=[0, 2]).values().tolist() == [19]
    samples = {"a": Dataset.from_moments([8, 1], [0, 0])}
    merged = read_data(path, binning=[0, 1, 3])  # the 9 must not hide its neighbour
    for data in ([10, bad], merged):
        assert Likelihood(data, samples, mask=[True, False]).logl() == pytest.approx(poisson.logpmf(10, 8))
        with pytest.raises(InputError, match="masked"):
            Likelihood(data, samples, mask=[False, True])


def test_subtracted_data_in_a_file_are_warned_of(tmp_path):
    path = saved(tmp_path / "f.root", h=th1([50, 100], sumw2=[0, 50, 1900, 0]))
    with pytest.warns(AnalysisWarning, match=r"f.root:h .* subtraction.*first in bin \[1, 2\)"):
        read_data(path)
    assert read_data(path, binning=[0, 1]).values().tolist() == [50]


@pytest.mark.parametrize(
    ("kind", "ceiling"), [("i1", 127), ("i2", 32767), ("i4", 2147483647), ("f4", 16777216)]
)
def test_a_bin_that_has_stopped_counting(tmp_path, kind, ceiling):
    made = {"full": [5, ceiling], "nearly": [5, ceiling - 1]}
    path = saved(tmp_path / "f.root", **{name: th1(cells, kind=kind) for name, cells in made.items()})
    message = rf"probably lost entries: bin \[1, 2\) holds {ceiling:,}"
    for read in (read_data, read_dataset):
        with pytest.warns(AnalysisWarning, match=message):
            read((path, "full"))
        read((path, "nearly"))
    with uproot.open(path) as file, pytest.warns(AnalysisWarning, match=message):
        Likelihood(file["full"], {"a": read_dataset((path, "nearly"))})

    for scale in ("1 / full[2]", "1 / Sum$(full)"):
        with pytest.raises(InputError, match=f"holds {ceiling:,} there"):
            read_dataset((path, "nearly"), scale=scale)
    assert read_dataset((path, "nearly"), scale="10 / full[1]").sumw[0] == 10


def test_root_itself_stops_counting_there():
    histogram = pytest.importorskip("ROOT").TH1S("short", "", 1, 0, 1)
    histogram.FillN(40000, np.full(40000, 0.5), np.ones(40000))
    with pytest.warns(AnalysisWarning, match="holds 32,767"):
        read_dataset([histogram])
