import hist
import numpy as np
import pytest
import uproot
from support.trees import entries, write_tree

import mcllh_root as mc


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two files, of 2 and 3 events. Their generated weights sum to 30 and 70."""
    folder = tmp_path_factory.mktemp("normalised")
    for name, x, sums in (("a", [1.0, 2.0], [10.0, 20.0]), ("b", [3.0, 4.0, 5.0], [70.0])):
        cutflow = hist.Hist.new.StrCat(["all", "cut"]).Double().fill(["all", "cut"], weight=[sum(sums), 1])
        others = {
            "Runs": {"genEventSumw": np.array(sums), "scales": np.tile([1.0, 2.0], (len(sums), 1))},
            "meta/cutflow": cutflow,
            "n-gen": (np.array([sum(sums)]), np.array([0.0, 1.0])),
        }
        write_tree(folder / f"mc_{name}.root", {"x": x}, **others)
        write_tree(folder / f"scores_{name}.root", {"score": 10 * np.array(x), "x": -np.array(x)}, "bdt")
    write_tree(folder / "all.root", {"tag": [0, 1, 0, 1, 1]})
    return folder


@pytest.fixture(autouse=True)
def _in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def total(scale, source="mc_*.root:events", **options):
    return mc.read_dataset(source, variable="x", binning=[0, 9], scale=scale, **options).sumw[0]


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        ("2 * 1e-3", 0.002),
        ("300 / Runs.genEventSumw", 3),
        ("300 / Sum$(Runs.genEventSumw)", 3),
        ("Runs.genEventSumw / Sum$(Runs.genEventSumw * Runs.scales[1])", 0.5),
        ("1 / Runs.scales[1]", 1 / 6),
        ("1 / events.x", 1 / 15),
        ("300 / meta.cutflow[1]", 3),
        ('1 / `meta/cutflow`["cut"]', 0.5),
        ("1 / Sum$(meta.cutflow)", 1 / 102),
        ("1 / `n-gen`", 0.01),
    ],
)
def test_a_scale_sums_over_all_files_whatever_the_selection(scale, expected):
    assert total(scale, selection="x == 1") == pytest.approx(expected, rel=1e-15)


def test_a_scale_works_for_histograms_and_open_trees():
    assert mc.read_dataset("mc_*.root:n-gen", scale="5 / Runs.genEventSumw").sumw == pytest.approx([5])
    with uproot.open("mc_a.root") as file:
        assert total("60 / Runs.genEventSumw", file["events"]) == 4


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        ("1 / Run.genEventSumw", "no tree or histogram 'Run' in .*mc_a.root; did you mean 'Runs'"),
        ("1 / Runs.genEventSumW", "no branch .*mc_a.root:Runs; did you mean 'genEventSumw'"),
        ("x", "a scale uses numbers, tree.branch"),
        ("1 / meta.cutflow", r"meta.cutflow\[1\]"),
        ("1 / meta.cutflow[9]", "is a histogram"),
        ('1 / meta.cutflow["al"]', "did you mean 'all'"),
        ("1 / meta.cutflow[0]", r"is inf, with meta.cutflow\[0\] = 0"),
        ("1 / Runs.scales[2]", "do not have"),
        ("Max$(Runs.genEventSumw)", "but not"),
        (float("nan"), "finite"),
        (None, "`scale` must be"),
    ],
)
def test_a_bad_scale_is_named(scale, message):
    with pytest.raises(mc.InputError, match=message):
        total(scale)


def test_arrays_have_no_file_for_a_scale():
    with pytest.raises(mc.InputError, match="has no file"):
        total("1 / Runs.genEventSumw", {"x": [1]})


@pytest.mark.parametrize(
    ("friends", "variable", "expected"),
    [
        ("scores_*.root", "score + x", [11, 22, 33, 44, 55]),
        ("scores_*.root:bdt", "bdt.x", [-1, -2, -3, -4, -5]),
        ({"nn": ["scores_a.root", "scores_b.root"]}, "nn.x + events.x", [0] * 5),
        (["scores_*.root", "all.root"], "score * tag", [0, 20, 0, 40, 50]),
        ({"extra": np.arange(5)}, "extra * x", [0, 2, 6, 12, 20]),
    ],
)
def test_friends_line_up_with_their_events(friends, variable, expected):
    assert entries("mc_*.root:events", variable, friends=friends, chunk_size=2) == expected


@pytest.mark.parametrize(
    ("friends", "message"),
    [
        (
            {"nn": ["scores_b.root", "scores_a.root"]},
            "scores_b.root:bdt has 3 entries, but .*mc_a.root:events has 2",
        ),
        ("scores_a.root", "2 entries in 1 file.*5 in 2"),
        ("mc_*.root:n-gen", "must be a tree"),
        ("scores_*.root", "no branch 'scor' in .*events or .*bdt; did you mean 'score'"),
    ],
)
def test_a_bad_friend_is_named(friends, message):
    with pytest.raises(mc.InputError, match=message):
        entries("mc_*.root:events", "scor", friends=friends)
