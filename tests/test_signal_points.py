import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support import cards
from support.searches import counting
from support.toy_analyses import exact, quietly

import mcllh_root as mc
from mcllh_root.cli import main

BACKGROUND = 1e6
# So many counts are Gaussian, and the limit from data that equal the background is 1.96σ.
EVENTS = stats.norm.isf(0.025) * np.sqrt(BACKGROUND)
CARD = """\
shapes sig * shapes.root sig$MASS
shapes * * shapes.root $PROCESS
bin sr
observation -1
bin      sr   sr
process  sig  top
process  0    1
rate     -1   -1
"""


@pytest.fixture
def card(tmp_path):
    histograms = {"data_obs": [BACKGROUND], "top": [BACKGROUND], "sig200": [4000], "sig300.5": [1000]}
    return cards.write(tmp_path, CARD, **histograms)


@pytest.fixture
def workspace(tmp_path):
    def patch(events):
        modifier = {"name": "mu", "type": "normfactor", "data": None}
        sample = {"name": "signal", "data": [events], "modifiers": [modifier]}
        return [{"op": "add", "path": "/channels/0/samples/1", "value": sample}]

    points = [("light", [200, 1], 4000), ("heavy", [300, 50], 1000)]
    files = {
        "workspace": {
            "channels": [{"name": "sr", "samples": [{"name": "top", "data": [BACKGROUND], "modifiers": []}]}],
            "observations": [{"name": "sr", "data": [BACKGROUND]}],
            "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
            "version": "1.0.0",
        },
        "set": {
            "metadata": {"labels": ["m1", "m2"], "digests": {}},
            "patches": [{"metadata": {"name": n, "values": at}, "patch": patch(x)} for n, at, x in points],
        },
        "single": patch(500),
    }
    for name, content in files.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    return tmp_path / "workspace.json"


def observed(limits):
    return [point.limit and point.limit.observed for point in limits]


def test_masses_of_a_card_and_a_missing_one(card):
    with pytest.warns(mc.AnalysisWarning, match="at 250: there is no limit.*sig250"):
        limits = mc.upper_limits(card, masses=[200, 250, 300.5])
    assert [point.coordinates for point in limits] == [{"mass": 200}, {"mass": 250}, {"mass": 300.5}]
    assert observed(limits)[::2] == pytest.approx([EVENTS / 4000, EVENTS / 1000], rel=2e-3)
    assert (list(limits.failures), limits[1].limit) == (["250"], None)
    assert "FAILED" in str(limits)
    assert "No limit at 250" in limits._repr_html_()


def test_a_card_that_ignores_the_mass_is_warned_of(tmp_path):
    with pytest.warns(mc.AnalysisWarning, match="every mass has the same limit"):
        mc.upper_limits(cards.write(tmp_path, cards.COUNTING), masses=[200, 300])


def test_patch_sets_named_patches_and_single_ones(workspace):
    patch_set, single = workspace.with_name("set.json"), workspace.with_name("single.json")
    whole = mc.upper_limits(workspace, patches=patch_set)
    assert [(point.name, point.coordinates) for point in whole] == [
        ("light", {"m1": 200, "m2": 1}),
        ("heavy", {"m1": 300, "m2": 50}),
    ]
    assert observed(whole) == pytest.approx([EVENTS / 4000, EVENTS / 1000], rel=2e-3)
    some = mc.upper_limits(workspace, patches=[f"{patch_set}:heavy", single])
    assert some[0] == whole[1]
    assert some[1].limit.observed == pytest.approx(EVENTS / 500, rel=2e-3)


def test_each_point_keeps_its_own_warnings_and_failure_on_any_executor():
    twins = quietly([5], {"s": exact(1), "t": exact(1)}, norms={"s": "mu", "t": "k"})
    points = {
        "few": counting(1, 1),
        "many": lambda: counting(90, 100),
        "twins": twins,
        "none": counting(0, 1),
    }
    with ThreadPoolExecutor(4) as pool, pytest.warns(mc.AnalysisWarning) as caught:
        found = [mc.upper_limits(points, executor=executor) for executor in (None, pool)]
    assert found[0] == found[1]
    assert [str(x.message).partition(":")[0] for x in caught] == ["at few, none", "at twins"] * 2
    assert [len(point.warnings) for point in found[1]] == [1, 0, 0, 1]
    assert "only a combination" in found[1].failures["twins"]


def test_toys_are_those_of_calibrate_and_resume(tmp_path):
    points, folder = {"a/b": counting(3, 3), "..": counting(0, 1).asimov(mu=0)}, tmp_path / "toys"
    limits = mc.upper_limits(points, cl=0.9, toys=100, seed=2, save=folder)
    assert limits[0].limit == mc.calibrate(points["a/b"], "mu", toys=100, seed=2).upper_limit(0.9)
    saved = {path: path.read_bytes() for path in folder.iterdir()}
    assert mc.upper_limits(points, cl=0.9, toys=100, seed=2, save=folder) == limits
    assert {path: path.read_bytes() for path in folder.iterdir()} == saved
    assert len(saved) == 2
    assert ["Asimov" in line for line in str(limits).splitlines()[-2:]] == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"analyses": []}, "empty"),
        ({"analyses": [counting(1, 1)]}, "give a mapping"),
        ({"analyses": ["a.txt", "a.txt"]}, "given 2 times"),
        ({"analyses": ["a.txt", "b.txt"]}, "at a.txt: no file"),
        ({"analyses": "a.txt", "masses": 125}, "list of numbers"),
        ({"analyses": "a.txt", "save": "toys"}, "needs a number of `toys`"),
        ({"analyses": {1: counting(1, 1)}, "asimov": {}}, "`asimov` is for reading files"),
        ({"analyses": {1: counting(1, 1)}, "parameter": "nu"}, "no parameter 'nu'"),
        ({"analyses": {1: counting(1, 1, parameters={"mu": {"fixed": True}})}}, "free"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mc.InputError, match=message):
        mc.upper_limits(**arguments)


def test_the_command_keeps_the_other_points_and_draws_them(card, capsys, tmp_path):
    words = [
        "limits",
        card,
        "--mass",
        200,
        250,
        300.5,
        "--json",
        "--jobs",
        2,
        "--plot",
        tmp_path / "limits.png",
    ]
    assert main(list(map(str, words))) == 1
    found = json.loads(capsys.readouterr().out)
    assert found["points"][2]["limit"]["expected"] == pytest.approx(EVENTS / 1000, rel=2e-3)
    assert "sig250" in found["points"][1]["failure"]
    assert found["warnings"][0].startswith("at 250")
    assert (tmp_path / "limits.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_names_and_combines_cards_and_says_asimov(card, capsys):
    words = ["limits", f"a={card}", f"b={card}", "--mass", "200", "--asimov", "r=0"]
    assert main(words) == 0
    text = capsys.readouterr().out
    assert text.startswith("Asimov data at r = 0")
    assert [line.split()[:2] for line in text.splitlines()[-2:]] == [["a", "200"], ["b", "200"]]
    assert main([*words, "--combine", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    assert point["limit"]["expected"] == pytest.approx(EVENTS / 4000 / np.sqrt(2), rel=2e-3)
