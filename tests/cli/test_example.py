import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot

import mcllh_root as mc
from mcllh_root.cli import main
from mcllh_root.cli.example_files import write_example

PROJECT = Path(__file__).parents[2]
DOCUMENTED = [
    text
    for page in ("analysis-file.md", "start-ntuples.md")
    for text in re.findall(r"```yaml\n(.*?)```", (PROJECT / "docs" / page).read_text("utf-8"), re.DOTALL)
    if "data: data.root" in text  # the others are fragments
]

pytestmark = pytest.mark.filterwarnings("ignore:.*seudo-events:mcllh_root.AnalysisWarning")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "new" / "demo"
    assert write_example(folder)
    return folder


def test_example_has_real_trees_one_of_them_sparse(demo):
    with uproot.open(demo / "fakes.root") as file:
        assert file.classname_of("events") == "TTree"
    datasets = mc.load(demo / "analysis.yaml").datasets
    assert datasets["fakes"].count.sum() < 50
    assert (datasets["fakes"].count == 0).any()
    assert datasets["top"].count.min() > 100


def test_example_is_seeded(demo, tmp_path):
    write_example(tmp_path)
    first, second = (mc.load(folder / "analysis.yaml") for folder in (demo, tmp_path))
    np.testing.assert_array_equal(first.logl_bins(), second.logl_bins())


def test_example_ends_in_a_diagnosis_and_writes_only_what_is_missing(demo, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        assert main(["example", str(demo)]) == 0
    output = capsys.readouterr().out
    assert f"Quote mu = {mc.fit(mc.load(demo / 'analysis.yaml')).values['mu']:.2f} in" in output
    assert len(output.splitlines()) <= 24
    assert "FAILED" not in output
    assert "gen2" not in output
    assert "fakes needs more" in " ".join(output.split())
    assert "mcllh-root[plot]: pip install matplotlib mplhep" in output
    suggested = [shlex.split(line, comments=True) for line in output.split("Next:\n")[1].splitlines()]
    assert [words[0] for words in suggested] == ["mcllh"] * 3
    for words in suggested:
        assert main(words[1:] + ["--toys", "20"] * (words[1] == "toys")) == 0

    assert main(["example", str(demo)]) == 0
    assert (demo / "diagnosis.png").read_bytes().startswith(b"\x89PNG")
    times = {path: path.stat().st_mtime_ns for path in demo.iterdir()}
    assert main(["example", str(demo)]) == 0
    assert times == {path: path.stat().st_mtime_ns for path in demo.iterdir()}


def test_the_card_and_the_workspace_are_the_same_search(demo):
    values = [
        mc.fit(llh).values[llh.poi]
        for name in ("analysis.yaml", "card.txt", "workspace.json")
        for llh in [mc.load(demo / name, method="barlow_beeston_weighted")]
    ]
    assert values == pytest.approx([values[0]] * 3, abs=0.005)  # the constraint on top differs in form


def test_an_example_of_the_first_release_gains_the_card(tmp_path):
    write_example(tmp_path)
    first = (tmp_path / "analysis.yaml").read_text().replace("barlow_beeston_weighted", "gen2")
    (tmp_path / "analysis.yaml").write_text(first)
    (tmp_path / "card.txt").unlink()
    assert write_example(tmp_path) == ["card.txt"]
    assert (tmp_path / "analysis.yaml").read_text() == first


def test_example_leaves_users_files_alone(tmp_path):
    (tmp_path / "data.root").write_text("mine")
    assert main(["example", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("text", DOCUMENTED, ids=range(len(DOCUMENTED)))
def test_analyses_in_the_manual_run_on_the_example(demo, text):
    (demo / "manual.yaml").write_text(text)
    llh = mc.load(demo / "manual.yaml")
    assert np.isfinite(llh.logl())
    assert not llh.unconstrained


def test_the_batch_script_merges_to_what_one_run_gives(demo, tmp_path, capsys):
    def batch(*words):
        environment = os.environ | {"MCLLH": f"{sys.executable} -m mcllh_root", "TOYS_PER_JOB": "20"}
        command = ["sh", PROJECT / "examples/batch.sh", *words]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE
        ).stdout

    batch("build", demo / "analysis.yaml")
    batch("toys", "0")
    batch("toys", "1")
    merged = json.loads(batch("merge", "--json", "--cl", "0.6827"))
    assert (
        main(["toys", str(demo / "analysis.yaml"), "--toys", "40", "--seed", "1", "--json", "--cl", "0.6827"])
        == 0
    )
    assert merged["intervals"] == json.loads(capsys.readouterr().out)["intervals"]
