"""What becomes of the events of a tree: ROOT's rules, our departures from them, and the counts of both."""

import awkward as ak
import numpy as np
import pytest
from support.trees import assert_same, entries, random_events, write_tree

import mcllh_root as mc
from mcllh_root.histograms.tally import Report

EVENTS = {
    "x": [5.5, 0.0, -2.5],
    "k": [0, -1, 5],
    "a": [[1.0, 2, 3], [], [-4, -5]],
    "b": [[10.0], [20, 30], []],
    "i": [[2, -1, 0], [], [7, 1]],
    "m": np.arange(12.0).reshape(3, 2, 2),
}


@pytest.fixture(scope="module", params=["TTree", "RNTuple"])
def source(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "a.root"
    return write_tree(path, EVENTS, basket=2, rntuple=request.param == "RNTuple")


# What TTree::Draw of ROOT 6.40 fills from these events, leaving out its NaN for an index out of bounds.
FROM_ROOT = {
    "a[1]": [2, -5],
    "x > 0 ? 9 : a[0]": [9, -4],
    "a[k]": [1],
    "a[i]": [3, 1, -5],
    "a[Length$(a) - 1]": [3, -5],
    "Sum$(a) + b[0]": [16, 20],
    "Sum$(a[1])": [2, 0, -5],
    "Sum$(a + b[0])": [36, 0, 0],
    "Sum$(a * (Iteration$ < 2))": [3, 0, -9],
    "Sum$(x)": [5.5, 0, -2.5],
    "Max$(a)": [3, 0, -4],
    "a - Max$(a)": [-2, -1, 0, 0, -1],
    "MaxIf$(a, a < 3)": [2, 0, -4],
    "MinIf$(a, a > 1)": [2, 0, 0],
    "Length$(a[1])": [1, 0, 1],
    "a * 0 + Length$": [3, 3, 3, 2, 2],
    "Alt$(a, 9)": [1, 9, -4],
    "a + Alt$(b, 9)": [11, 11, 12, 5, 4],
    "Alt$(a[0] + b[0], 9)": [11, 9, 9],
    "@a.size()": [3, 0, 2],
}


def test_lists_follow_root(source):
    assert {text: entries(source, text) for text in FROM_ROOT} == FROM_ROOT


def test_arrays_of_two_dimensions(source):
    m = EVENTS["m"]
    for text, expected in {"m": m, "m[1]": m[:, 1], "m[][1]": m[:, :, 1], "m[1][0]": m[:, 1, 0]}.items():
        assert entries(source, text) == expected.ravel().tolist()


def test_cuts_on_events_and_on_objects_spread(source):
    assert entries(source, "a", selection="x < 0") == [-4, -5]
    assert entries(source, "x", selection="a > 1") == [5.5, 5.5]
    assert entries(source, "a", selection=["x > 0", "Iteration$ != 1"]) == [1, 3]


@pytest.mark.parametrize(
    ("variable", "selection", "selected", "missing"),
    [
        ("x", "x == 0 || a[0] > 0", 1, 1),
        ("a[2]", "x >= 0", 1, 1),
        ("b + a[0]", None, 1, 2),
        ("a + b[1]", None, 0, 5),
    ],
)
def test_a_missing_index_drops_and_is_counted(source, variable, selection, selected, missing):
    report = mc.read_dataset(source, variable=variable, selection=selection, binning=[-99, 99]).report
    assert (report.selected, report.missing) == (selected, missing)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "a + b"}, r"unequal lengths \(3 and 1\) meet in entry 0 of .*a.root:events"),
        ({"variable": "a", "weight": "b"}, "'a' and 'b': lists of unequal lengths"),
        ({"selection": "x"}, "is 5.5 in entry 0 .*`weight`"),
        ({"selection": "(k == 5) * 2"}, "is 2 in entry 2"),
        ({"weight": "1 / x"}, "weight '1 / x' is inf in entry 1 of .*a.root:events"),
        ({"variable": "a", "weight": "sqrt(a)"}, "is nan in entry 2"),
        ({"weight": "1e200"}, "squared weights must be finite"),
        ({"variable": "X"}, "no branch 'X' in .*a.root:events; did you mean 'x'"),
        ({"variable": "x.y"}, "no member 'y'"),
        ({"variable": "x[0]"}, "more indices"),
        ({"variable": "a[a > 1]"}, "not a cut"),
        ({"variable": "x.Pt()"}, "only a vector"),
        ({"variable": None}, "needs a `variable`"),
        ({"variable": ["x", "k"]}, "2 variables"),
        ({"binning": None}, "needs a `binning`"),
        ({"weight": np.ones(3)}, "`weight` must be an expression"),
        ({"variable": lambda xx: xx + 1}, "no branch 'xx'"),
        ({"variable": lambda x: x[:0]}, "one item for each event"),
        ({"flow": "folded"}, "did you mean 'fold'"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_faults_are_named(source, options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.read_dataset(source, **{"variable": "x", "binning": [0, 1], **options})


def test_a_bad_weight_in_a_rejected_event_does_no_harm(source):
    assert mc.read_dataset(source, variable="x", weight="11 / x", selection="x > 0", binning=[0, 9]).sumw == [
        2
    ]


def test_the_report_accounts_for_every_entry():
    events = {
        "x": [-1, 0, 0.3, 0.6, 1, np.inf, np.nan, np.nan, 0.5, 0.5],
        "w": [1, 2, -3, 4, 5, 6, 7, 0, 0, 9],
    }
    options = {"variable": "x", "weight": "w", "selection": "w != 9", "binning": [0, 0.5, 1], "chunk_size": 3}
    with pytest.warns(mc.AnalysisWarning, match="1 of 9 selected entries") as caught:
        dropped, folded = (mc.read_dataset(events, **options, flow=flow) for flow in ("drop", "fold"))
    assert len(caught) == 2
    assert dropped.report == Report(
        read=10, selected=9, nan=1, zero_weight=2, underflow=1, overflow=2, negative=1
    )
    assert (dropped.count.tolist(), dropped.sumw.tolist(), dropped.sumw2.tolist()) == (
        [2, 1],
        [-1, 4],
        [13, 16],
    )
    assert (folded.sumw.tolist(), folded.max_weight.tolist()) == ([0, 15], [2, 6])


def test_values_on_edges_fall_as_in_root():
    data = mc.read_data({"x": [0.3, 0.6, 0.7, 1.0]}, variable="x", binning={"bins": 10, "range": [0, 1]})
    assert np.flatnonzero(data.values()).tolist() == [2, 5, 6]
    assert data.axes[0].label == "x"


def test_two_axes_match_numpy():
    events, edges = random_events(300), [[0, 4, 6, 9], [0, 1, 2]]
    dataset = mc.read_dataset(events, variable=["x", "w"], weight="w", scale=3, binning=edges, chunk_size=64)
    expected = np.histogram2d(events["x"], events["w"], edges, weights=3 * events["w"])[0]
    np.testing.assert_allclose(dataset.sumw, expected, rtol=1e-13)


def test_an_empty_tree_is_read_and_still_checked(tmp_path):
    source = write_tree(tmp_path / "a.root", {name: x[:0] for name, x in random_events(5).items()})
    dataset = mc.read_dataset(source, variable="Max$(jet_pt) + jet_pt[0] + jet_pt", binning=[0, 1, 2])
    assert (dataset.sumw.tolist(), len(dataset.events), dataset.report) == ([0, 0], 0, Report())
    with pytest.raises(mc.InputError, match="more indices"):
        mc.read_dataset(source, variable="x[0]", binning=[0, 1])


def test_functions_do_what_text_does(tmp_path):
    source = write_tree(tmp_path / "a.root", random_events(100))

    def doubled(x):
        x *= 2  # must not reach the other users of x
        return x

    by_text = {"variable": "jet_pt", "weight": "2 * x", "selection": "Length$(jet_pt) > 1 && x > 4"}
    by_function = {
        "variable": lambda jet_pt: jet_pt,
        "weight": doubled,
        "selection": lambda events: (ak.num(events.jet_pt) > 1) & (events["x"] > 4),
    }
    assert_same(
        mc.read_dataset(
            source, binning=[0, 2, 9], columns={"x": lambda *, x, power=1: x**power}, **by_function
        ),
        mc.read_dataset(source, binning=[0, 2, 9], columns=["x"], **by_text),
    )


def test_kept_columns_stay_with_their_events():
    events = random_events(200)
    options = {"variable": "x", "weight": "w", "binning": [0, 4, 6, 9], "chunk_size": 1}
    kept = mc.read_dataset(events, columns=["x", "2*w"], **options).events
    np.testing.assert_array_equal(kept.columns["2 * w"], 2 * kept.weights)
    x = events["x"]
    np.testing.assert_array_equal(kept.columns["x"][slice(*kept.offsets[1:3])], x[(x >= 4) & (x < 6)])


def test_a_branch_may_be_called_pi():
    assert entries({"pi": [1.0]}, "pi + TMath::Pi()") == [1 + np.pi]
