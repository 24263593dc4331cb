import bisect
import pickle

import awkward as ak
import hist
import numpy as np
import pytest

from mcllh_root import InputError, read_data
from mcllh_root.histograms.axes import MOST_BINS
from mcllh_root.histograms.binning import NAN, OVERFLOW, UNDERFLOW, Binning

TENTHS = np.linspace(0, 1, 11)


@pytest.mark.parametrize(
    "spec",
    [
        TENTHS,
        TENTHS.tolist(),
        [TENTHS],
        {"bins": 10, "range": [0, 1]},
        hist.axis.Regular(10, 0, 1),
        hist.axis.Variable(TENTHS),
        hist.Hist.new.Reg(10, 0, 1).Double(),
        hist.Hist.new.Reg(10, 0, 1).Double().axes,
    ],
)
def test_every_form_bins_as_root_does(spec):
    assert Binning.of(spec).index([[0.3, 0.6, 0.7]]).tolist() == [2, 5, 6]


def test_transformed_and_integer_axes_keep_their_edges():
    binning = Binning.of(
        [hist.axis.Regular(2, 1, 100, transform=hist.axis.transform.log), hist.axis.Integer(3, 5)]
    )
    assert binning.edges[0] == pytest.approx([1, 10, 100])
    assert binning.edges[1].tolist() == [3, 4, 5]


def test_numpy_histogram_serves_as_the_binning_of_one_variable():
    assert Binning.of(np.histogram([0.5, 1.5, 1.5], [0, 1, 2]), 1) == Binning.of([0, 1, 2])


def test_entries_outside_get_codes_or_are_folded():
    binning = Binning.of([0, 1, 2])
    values = [[-np.inf, -0.1, 0, 1, 2, np.inf, np.nan]]
    assert binning.index(values).tolist() == [UNDERFLOW, UNDERFLOW, 0, 1, OVERFLOW, OVERFLOW, NAN]
    assert binning.index(values, "fold").tolist() == [0, 0, 0, 1, 1, 1, NAN]


@pytest.mark.parametrize("edges", [np.linspace(-3, 7, 38), np.geomspace(1e-3, 1e9, 50), [-np.inf, 0, np.inf]])
def test_values_on_and_beside_edges_agree_with_bisection(edges):
    values = np.concatenate([edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf)])
    positions = [bisect.bisect_right(edges, value) - 1 for value in values]
    expected = [UNDERFLOW if i < 0 else OVERFLOW if i == len(edges) - 1 else i for i in positions]
    assert Binning.of(edges).index([values]).tolist() == expected


def test_four_axes_are_in_c_order():
    edges = [np.linspace(0, 1, bins + 1) for bins in (2, 3, 4, 5)]
    values = np.random.default_rng(1).uniform(-0.2, 1.2, (4, 2000))
    index = Binning.of(edges).index(list(values))
    counts = np.bincount(index[index >= 0], minlength=120).reshape(2, 3, 4, 5)
    np.testing.assert_array_equal(counts, np.histogramdd(values.T, edges)[0])


def test_nan_on_any_axis_wins_over_flow():
    assert Binning.of([[0, 1], [0, 1]]).index([[5, np.nan], [np.nan, -5]]).tolist() == [NAN, NAN]


def test_bins_are_described_by_their_edges_or_labels():
    assert Binning.of([[0, 10, 20], [0, 1, 2]]).describe(2) == "[10, 20) × [0, 1)"
    assert Binning.of([1e9, 1e9 + 1]).describe(0) == "[1000000000, 1000000001)"
    assert Binning.of(hist.axis.StrCategory(["ee", "mumu"])).describe(1) == "mumu"


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ([0, 2, 1], "1 follows 2"),
        ([0, 1, 1], "must increase"),
        ([0, np.nan], "must increase"),
        ([1], "at least two edges"),
        ([], "at least two edges"),
        (10, "list of edges"),
        ("0,1", "list of edges"),
        (["a", "b"], "real numbers"),
        ([[0, 1], 5], "list of edges"),
        ({"bins": 2.5, "range": [0, 1]}, "whole number"),
        ({"bins": 2, "range": [1, 0]}, r"\[low, high\]"),
        ({"bins": 2, "range": [0, np.inf]}, "finite"),
        ({"bins": 2}, "both keys"),
        ({"bins": 2, "range": [0, 1], "log": True}, "above 0"),
        ({"bins": 2, "range": [1, 2], "log": "yes"}, "true or false"),
        ({"edges": [1, 2], "log": True}, "either"),
        ({"edges": [1, 2], "label": 3}, "must be text"),
        ({"bin": 2, "range": [0, 1]}, "did you mean 'bins'"),
        ({"bins": 10**15, "range": [0, 1]}, f"at most {MOST_BINS:,} bins"),
        ([{"bins": 10**6, "range": [0, 1]}] * 3, f"at most {MOST_BINS:,} bins"),
        ([np.arange(1000)] * 3, f"at most {MOST_BINS:,} bins"),
        ([[0, 1]] * 17, "at most 16 axes"),
    ],
)
def test_bad_binnings_are_refused(spec, message):
    with pytest.raises(InputError, match=message):
        Binning.of(spec)


def test_axes_must_match_variables():
    with pytest.raises(InputError, match="1 axis for 2 variables"):
        Binning.of([0, 1], 2)


def test_integer_categories_cannot_bin_events():
    with pytest.raises(InputError, match="integer categories"):
        Binning.of(hist.axis.IntCategory([11, 13])).index([[11.0]])


@pytest.mark.parametrize("ends", [(0.1, 0.7), (-0.3, 0.7), (1e-3, 1e3)])
def test_float32_rounding_is_no_difference(ends):
    exact = Binning.of(np.linspace(*ends, 11))
    for rounded in (exact.edges[0].astype("f4"), np.linspace(*np.float32(ends).tolist(), 11)):
        assert Binning.of(rounded) != exact
        exact.require_same(Binning.of(rounded), "top")


@pytest.mark.parametrize(
    ("mine", "theirs", "shown"),
    [
        ([0, 1, 2], [0, 1, 3], r"top: .*\[0, 1, 2\] against .*\[0, 1, 3\]"),
        ([0, 1, 2], [0, 2], r"\[0, 1, 2\] against .*\[0, 2\]"),
        ([0, 1, 2], [0, 1.00001, 2], "edge 1 is 1 against 1.00001"),
        ([1e-3, 1e-2, 1e9], [2e-3, 1e-2, 1e9], "edge 0"),
        ([1.7e9, 1.7e9 + 60], [1.7e9 + 60, 1.7e9 + 120], "edge 0"),
        ([0, 1, np.inf], [0, 1, 1e30], "edge 2"),
        (hist.axis.StrCategory(["a", "b"]), hist.axis.StrCategory(["b", "a"]), "labels differ"),
    ],
)
def test_other_differences_show_both(mine, theirs, shown):
    with pytest.raises(InputError, match=shown):
        Binning.of(mine).require_same(Binning.of(theirs), "top")


def test_binning_pickles_and_does_not_share_the_callers_array():
    edges = np.array([0.0, 1.0])
    binning = Binning((edges,), ("x",))
    edges[1] = 5
    copy = pickle.loads(pickle.dumps(binning))
    assert (copy, copy.labels) == (Binning.of([0, 1]), ("x",))
    assert not copy.edges[0].flags.writeable


def test_a_logarithmic_binning_has_equal_ratios_and_exact_ends():
    (edges,) = Binning.of({"bins": 6, "range": [0.3, 19.2], "log": True}).edges
    assert edges == pytest.approx([0.3 * 2**i for i in range(7)], rel=1e-15)
    assert (edges[0], edges[-1]) == (0.3, 19.2)


@pytest.mark.parametrize(
    ("spec", "label"),
    [
        ({"bins": 1, "range": [0, 1], "label": "m [GeV]"}, "m [GeV]"),
        ({"edges": [0, 1], "label": "m [GeV]"}, "m [GeV]"),
        (hist.axis.Regular(1, 0, 1, name="m", label="mass"), "mass"),
        (hist.axis.Regular(1, 0, 1, name="m"), "m"),
        (hist.Hist.new.Reg(1, 0, 1).Double(), ""),
    ],
)
def test_axes_have_labels_that_play_no_part_in_comparisons(spec, label):
    binning, other = Binning.of(spec), Binning.of({"edges": [0, 1], "label": "other"})
    assert (binning.labels, binning) == ((label,), other)
    assert binning.completed(other).labels == (label or "other",)


def test_values_beside_the_seam_of_a_circle_stay_in_its_bins():
    binning = Binning.of(hist.axis.Regular(2, 0, 2, circular=True))
    assert binning.index([[-1e-300, 2, -2, 5, np.nan]]).tolist() == [1, 0, 0, 1, NAN]


@pytest.mark.parametrize(
    ("keys", "label", "unit"),
    [
        ({"label": "mass", "unit": "GeV"}, "mass [GeV]", "GeV"),
        ({"label": "mass [MeV]", "unit": "GeV"}, "mass [GeV]", "GeV"),
        ({"label": "mass [MeV]"}, "mass [MeV]", "MeV"),
        ({"unit": "GeV"}, "pt[0] [GeV]", "GeV"),
        ({}, "pt[0]", ""),
    ],
)
def test_the_unit_ends_the_label_which_defaults_to_the_variable(keys, label, unit):
    data = read_data({"pt": ak.Array([[0.5]])}, variable="pt[0]", binning={"edges": [0, 1], **keys})
    assert (Binning.of(data).labels, Binning.of(data).units) == ((label,), (unit,))
