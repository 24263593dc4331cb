"""Members, leaves and vectors."""

import awkward as ak
import numpy as np
import pytest
from support.trees import entries, write_tree

import mcllh_root as mc

# The vector (3, 4, 12; 85), whose momentum is 13 and whose mass is 84.
METHODS = {
    "Px": 3,
    "Y": 4,
    "Pz": 12,
    "E": 85,
    "Pt": 5,
    "Perp2": 25,
    "P": 13,
    "M": 84,
    "Mag2": 84**2,
    "Vect().Mag": 13,
    "Eta": np.log(5),
    "Phi": np.arctan(4 / 3),
    "Theta": np.arctan(5 / 12),
    "CosTheta": 12 / 13,
    "Mt": np.hypot(84, 5),
    "Et": 85 * 5 / 13,
    "Rapidity": np.arctanh(12 / 85),
    "Beta": 13 / 85,
    "Gamma": 85 / 84,
}
POLAR = {"fPt": 5.0, "fEta": np.log(5), "fPhi": np.arctan(4 / 3)}


@pytest.mark.parametrize(
    "vector",
    [
        {"fP": {"fX": 3.0, "fY": 4.0, "fZ": 12.0}, "fE": 85.0},
        {"fCoordinates": {**POLAR, "fM": 84.0}},
        {"fCoordinates": {**POLAR, "fE": 85.0}},
        {"px": 3, "py": 4, "pz": 12, "mass": 84, "charge": -1},
    ],
)
def test_vector_methods_in_any_coordinates(vector):
    events = ak.Array([{"p4": []}, {"p4": [vector]}])
    columns = {name: f"p4[0].{name}()" for name in METHODS}
    kept = mc.read_dataset(events, variable="p4->pt()", binning=[0, 9], columns=columns).events.columns
    assert {name: kept[name].item() for name in METHODS} == pytest.approx(METHODS, rel=1e-13)


def test_root_s_conventions_for_vectors():
    plane = ak.Array([{"v": {"fX": 0.0, "fY": -2.0}}])
    assert entries(plane, "v.Phi()") + entries(plane, "v.Mod()") == [1.5 * np.pi, 2]
    spacelike = ak.Array([{"v": {"x": 0.0, "y": 0.0, "z": -5.0, "t": 3.0}}])
    assert entries(spacelike, "v.M()") + entries(spacelike, "v.Eta()") == [-4, -1e11]
    with pytest.raises(mc.InputError, match="no energy"):
        entries(plane, "v.M()")
    with pytest.raises(mc.InputError, match="name a member"):
        entries(plane, "v")


def test_members_of_an_rntuple(tmp_path):
    jets = [[{"pt": 1.0, "phi": 0.0}, {"pt": 2.0, "phi": 0.0}], []]
    branches = {"jets": jets, "evt": [{"id": 7, "met": {"pt": 3.0}}] * 2, "kind": ["mu", "el"]}
    source = write_tree(tmp_path / "a.root", branches, rntuple=True)
    expected = {
        "jets.pt": [1, 2],
        "jets[1].pt": [2],
        "jets.Px()": [1, 2],
        "met.pt": [3, 3],
        "events.id": [7, 7],
    }
    assert {text: entries(source, text) for text in expected} == expected
    assert entries(source, "Length$(jets)", selection='kind != "mu"') == [0]
    with pytest.raises(mc.InputError, match=r"could be any of .*jets\.pt"):
        entries(source, "pt")
