"""The keys and flags for a search: blind data, labels, one-sided shapes, and all that cards can say."""

import json
import os
import threading

import numpy as np
import pytest
from support import cards, rich_analysis, small_analysis
from support.rich_analysis import SUMW

import mcllh_root as mc
from mcllh_root.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*seudo-events:mcllh_root.AnalysisWarning")
TREES = "variable: energy\nsamples: {signal: {source: signal.root, weight: w, norm: mu}}\n"


@pytest.mark.parametrize("method", ["bin_parameters", "barlow_beeston_weighted"])
def test_the_keys_give_the_likelihood_of_the_same_arguments(tmp_path, method):
    rich_analysis.assert_same(mc.load(rich_analysis.write(tmp_path), method=method), method)


def test_labels_are_added_up_and_axes_found_by_position(tmp_path):
    text = "data: {asimov: }\nsamples:\n all: {source: all.root, select: {0: [top, fakes], 1: nominal}}"
    assert mc.load(rich_analysis.write(tmp_path, text)).data == pytest.approx(
        np.add(SUMW["top"], SUMW["fakes"])
    )


@pytest.mark.parametrize(("data", "asimov"), [("{asimov: {mu: 2}}", None), ("absent.root", {"mu": 2})])
def test_blind_trees_in_a_logarithmic_binning(tmp_path, data, asimov):
    text = f"{TREES}data: {data}\nunit: TeV\nbinning: {{bins: 2, range: [0.5, 12.5], log: true}}"
    llh = mc.load(small_analysis.write(tmp_path, text), asimov=asimov)
    assert llh.binning.edges[0] == pytest.approx([0.5, 2.5, 12.5])
    assert (llh.binning.labels, llh.data.sum(), llh.asimov_values) == (("energy [TeV]",), 14, {"mu": 2})


def test_one_region_may_be_blind_beside_real_data(tmp_path):
    text = small_analysis.TEXT.replace("jets >= 1}", "jets >= 1, data: {asimov: {mu: 0}}}")
    llh = mc.load(small_analysis.write(tmp_path, text))
    assert [region.data.tolist() for region in llh.regions.values()] == [[3, 0, 1.5], [11, 9, 2]]


def test_a_blind_build_holds_no_data(tmp_path):
    mc.build(small_analysis.write(tmp_path), tmp_path / "t.root", asimov={"mu": 0})
    assert mc.load(tmp_path / "t.root").regions["signal_region"].data.tolist() == [3, 0, 1.5]
    assert mc.load(tmp_path / "t.root", asimov={"mu": 1}).regions["signal_region"].data.tolist() == [
        3.5,
        1.25,
        3.5,
    ]


def test_inspect_does_not_give_masked_data_away(tmp_path, capsys):
    text = f"{TREES}data: signal.root\nbinning: [0, 2.2, 9]\nmask: [true, false]"
    assert main(["inspect", str(small_analysis.write(tmp_path, text)), "--json"]) == 0
    data = json.loads(capsys.readouterr().out)["regions"]["main"]["data"]
    assert (data["sumw"], data["selected"]) == (3, None)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_pipe_is_read_once(tmp_path):
    small_analysis.write(tmp_path)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[small_analysis.TEXT], daemon=True).start()
    assert mc.load(pipe).logl() == mc.load(tmp_path / "analysis.yaml").logl()


@pytest.mark.parametrize(
    "command",
    [
        ["eval"],
        ["inspect"],
        ["fit"],
        ["scan", "--points", "3", "--methods", "poisson,gen2"],
        ["diagnose"],
        ["build"],
    ],
    ids=lambda command: command[0],
)
def test_every_command_takes_cards_a_mass_and_asimov_data(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    cards.write(tmp_path, cards.COUNTING, "a.txt")
    text = cards.SHAPES.replace("root $PROCESS", "root $PROCESS$MASS")
    cards.write(tmp_path, text, "b.txt", **{f"{name}125": [9, 9, 9, 13] for name in cards.VARIANCES})
    assert (
        main([command[0], "a.txt", "b.txt", "--mass", "125", "--asimov", "r=2", *command[1:], "--json"]) == 0
    )
    result = json.loads(capsys.readouterr().out)
    if command == ["fit"]:
        assert result["parameters"]["r"]["value"] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    "command",
    [
        ["build", "-o"],
        ["fit", "--plot"],
        ["scan", "--points", "3", "--plot"],
        ["diagnose", "--html"],
        ["toys", "--test", "1", "--toys", "5", "--save"],
    ],
    ids=lambda command: command[0],
)
def test_an_output_that_is_a_loop_of_links(tmp_path, capsys, command):
    loop = tmp_path / ("loop.html" if "--html" in command else "loop.png")
    loop.symlink_to(loop.name)
    assert main([command[0], str(cards.write(tmp_path, cards.SHAPES)), *command[1:], str(loop)]) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert loop.name in last
    assert "symbolic links" in last
