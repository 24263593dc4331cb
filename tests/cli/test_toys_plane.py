"""Regions, bias tests and the options of a review, in `mcllh toys` and `mcllh scan`."""

import json

import pytest

import mcllh_root as mc
from mcllh_root.cli import main

CARD = """imax 2
jmax 1
kmax *
bin one two
observation 30 20
bin one one two two
process signal top signal top
process 0 1 0 1
rate 20 10 1 20
lumi lnN 1.1 - 1.1 -
k rateParam * top 1 [0,10]
"""


@pytest.fixture
def card(tmp_path):
    (tmp_path / "card.txt").write_text(CARD)
    return str(tmp_path / "card.txt")


def toys(capsys, *words):
    assert main(["toys", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_region_is_split_merged_and_drawn(card, capsys, tmp_path):
    asked = ["--parameter", "r", "--parameter", "k", "--cl", 0.5, "--cl", 0.8, "--test", 1, 1.5]
    for name, share in (("a", "0:20"), ("b", "20:50")):
        toys(capsys, card, *asked, "--range", share, "--save", tmp_path / name)
    merge = ["--merge", tmp_path / "a", "--merge", tmp_path / "b"]
    found = toys(capsys, card, *asked, *merge, "--plot", tmp_path / "region.png")
    calibration = mc.calibrate(mc.load(card), ["r", "k"], toys=50)
    assert found["regions"] == [calibration.region(cl).to_dict() for cl in (0.5, 0.8)]
    assert found["pvalues"] == [{"tested": [1, 1.5], **calibration.pvalue({"r": 1, "k": 1.5}).to_dict()}]
    assert found["toys"]["stop"] == 50
    assert (tmp_path / "region.png").stat().st_size > 10_000
    assert main(["toys", card, "--parameter", "r", "k", "--toys", "20", "--grid", "r=0,1,2,3"]) == 0
    assert "90% region in r and k" in capsys.readouterr().out


def test_the_analysis_may_follow_the_parameter(card, capsys):
    options = ["--toys", 5, "--cl"]
    assert toys(capsys, "--parameter", "k", card, *options) == toys(
        capsys, card, "--parameter", "k", *options
    )


def test_a_bias_test_takes_the_options_of_a_review(card, capsys):
    found = toys(capsys, card, "--bias", "r=2", "--toys", 10, "--fix", "k=1.5")
    llh = mc.load(card).replace(parameters={"k": {"start": 1.5, "fixed": True}})
    assert found["bias"] == mc.bias_test(llh, {"r": 2}, toys=10).to_dict()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--parameter r k lumi", "one name or two"),
        ("--parameter r k --limit", "--limit does not go with two parameters"),
        ("--parameter r k --coverage", "--coverage does not go"),
        ("--parameter r k --discovery 0", "--discovery does not go"),
        ("--parameter r k --test 1", "pairs"),
        ("--parameter r k --grid r=a", "--grid takes numbers"),
        ("--grid r=0,1", "one parameter"),
        ("--bias --save toys", "--save does not go with --bias"),
    ],
)
def test_options_that_would_be_ignored_are_refused(card, capsys, words, message):
    assert main(["toys", card, *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_scan_draws_any_level_and_writes_its_points(card, capsys, tmp_path):
    words = ["scan", card, "--parameter", "r", "k", "--cl", "0.9"]
    assert main(words) == 2
    assert main([*words, "--plot", str(tmp_path / "scan.png"), "--csv", str(tmp_path / "scan.csv")]) == 0
    assert len((tmp_path / "scan.csv").read_text().splitlines()) == 1 + 21**2
