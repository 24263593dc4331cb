"""Branches that only ROOT can write. layouts.C made the file, and gives the values expected here."""

from pathlib import Path

import pytest
from support.trees import entries

import mcllh_root as mc
from mcllh_root.io.describe import describe_file

PATH = Path(__file__).with_name("layouts.root")
EVENTS = (PATH, "events")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("split.Pt()", [0, 5, 10, 15]),
        ("dotted.M()", [0, 24, 48, 72]),
        ("dotted.fCoordinates.fX", [0, 6, 12, 18]),
        ("whole.Rho() + whole.fE", [0, 54, 108, 162]),
        ("polar.E()", [0, 1, 2, 3]),
        ("jets.Pt()", [5, 10, 15]),
        ("jets[1].fCoordinates.fY", [12]),
        ("@jets.size()", [0, 1, 2, 0]),
        ("clones.Pt()", [5, 10, 15]),
        ("nested[1][0]", [2]),
        ("leaves.pair[1] + k", [0, 9, 18, 27]),
        ("grid[][1]", [0, 0, 1]),
        ("renamed + leaf + renamed.leaf", [0, 3, 6, 9]),
        ("twice + 1", [1, 3, 5, 1]),
        # The top of the range is stored as 2^32 - 1, which ROOT turns back into exactly 4.
        ("packed == 4", [0, 0, 0, 1]),
    ],
)
def test_values(text, expected):
    assert entries(EVENTS, text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fT", "could be any of split.fCoordinates.fT, dotted.fCoordinates.fT"),
        ("split.coordinates.fT", "did you mean 'split.fCoordinates.fT'"),
        ("whole.fe", "no member 'fe' in 'whole'; did you mean 'fE'"),
        ("packed_list", "packed into a range"),
        ("leaves", "name a member"),
        ("loop", "in terms of itself"),
        ("ragged.items", "cannot read 'ragged.items' in .*layouts.root"),
    ],
)
def test_faults(text, message):
    with pytest.raises(mc.InputError, match=message):
        entries(EVENTS, text)


def test_a_tree_s_weight_applies_to_simulation_and_is_refused_for_data():
    options = {"variable": "n", "binning": [0, 3]}
    assert mc.read_dataset((PATH, "weighted"), scale=3, **options).sumw == [3]
    with pytest.raises(mc.InputError, match=r"weight 0\.25"):
        mc.read_data((PATH, "weighted"), **options)


def test_an_unreadable_branch_does_not_hide_the_others():
    branches = describe_file(PATH).trees[0].branches
    assert (branches["ragged"], branches["n"], branches["twice"]) == ("unreadable", "int32_t", "alias of 2*n")
