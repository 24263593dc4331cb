import json

import hist
import numpy as np
import pytest
from support.trees import random_events, write_tree

import mcllh_root as mc
from mcllh_root.io.describe import describe_file


@pytest.fixture
def path(tmp_path):
    others = {
        "shapes/plain": np.histogram([0.5, 0.5, 1.5], [0.0, 1, 2]),
        "shapes/weighted": hist.Hist.new.Reg(2, 0, 2).Weight().fill([0.5, 7], weight=0.25),
        "note": "text",
    }
    write_tree(tmp_path / "a.root", random_events(12), **others)
    return tmp_path / "a.root"


def test_a_file_is_described(path):
    description = describe_file(path)
    plain = json.loads(json.dumps(description.to_json(), allow_nan=False))
    (tree,) = plain["trees"]
    assert (tree["name"], tree["type"], tree["entries"]) == ("events", "TTree", 12)
    assert tree["branches"].items() >= {"x": "float", "flag": "bool", "jet_pt": "double[]"}.items()
    histograms = [(each["name"], each["sum"], each["sumw2"]) for each in plain["histograms"]]
    assert histograms == [("shapes/plain", 3, False), ("shapes/weighted", 0.25, True)]
    assert plain["others"] == {"note": "TObjString"}
    assert "events: TTree, 12 entries" in str(description.tables()[0])


def test_one_directory_is_described(path):
    description = describe_file(f"{path}:shapes")
    assert (len(description.trees), len(description.histograms)) == (0, 2)
    with pytest.raises(mc.InputError, match="did you mean 'shapes'"):
        describe_file(f"{path}:shape")
