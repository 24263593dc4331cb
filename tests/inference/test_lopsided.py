"""The diagnosis's note on lopsided systematics, on one bin whose bias is known."""

import json

import pytest
from support.toy_analyses import exact

import mcllh_root as mc


def counting(effects, **options):
    """One bin of 400 events, so that the error of mu is 20 of them where the systematics have no slope."""
    systematics = {name: {"samples": ["top"], **effect} for name, effect in effects.items()}
    datasets = {"signal": exact(100.0), "top": exact(300.0)}
    return mc.Likelihood([400], datasets, norms={"signal": "mu"}, systematics=systematics, **options)


def shape(down, up):
    return {"down": exact(down), "up": exact(up)}


@pytest.mark.parametrize(("side", "word"), [(1, "too low"), (-1, "too high")])
def test_variations_on_one_side_add_up(side, word):
    # The data say nothing of the systematics, so each scatters by 1, and mu makes up for what they add.
    added = {"jes": 9.0, "jer": 6.0, "btag": 0.3}
    llh = counting({name: shape(300 + side * x, 300 + side * x) for name, x in added.items()})
    diagnosis = mc.diagnose(llh)
    assert diagnosis.lopsided.size == pytest.approx(-side * sum(added.values()) / 20, rel=0.01)
    assert diagnosis.lopsided.systematics == ("jes", "jer")
    assert f"mu {word}, by very roughly 0.8σ: above all jes and jer" in diagnosis.notes[0]
    assert "lopsided" in diagnosis.quote
    assert diagnosis.enough
    assert json.loads(json.dumps(diagnosis.to_dict()["lopsided"]))["systematics"] == ["jes", "jer"]


@pytest.mark.parametrize(
    "effects",
    [
        {f"s{i}": shape(200, 400) for i in range(30)},
        {f"s{i}": {"rate": [1 / 1.5, 1.5]} for i in range(30)},
        {"raises": shape(320, 320), "lowers": shape(280, 280)},
        {"small": shape(305, 305)},
    ],
    ids=["equal steps", "equal ratios", "cancelling", "small"],
)
def test_no_note_without_a_bias(effects):
    diagnosis = mc.diagnose(counting(effects))
    assert diagnosis.lopsided is None
    assert "lopsided" not in str(diagnosis)


def test_a_fixed_systematic_does_not_scatter():
    llh = counting({"jes": shape(320, 320)}, parameters={"jes": {"fixed": True}})
    assert mc.diagnose(llh).lopsided is None
