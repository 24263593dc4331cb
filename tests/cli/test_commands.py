import json
import subprocess
import sys

import numpy as np
import pytest
import uproot
from scipy import stats
from support import small_analysis
from support.small_analysis import DATA, POINT, TEXT

import mcllh_root as mc
from mcllh_root.cli import COMMANDS, main
from mcllh_root.config.analysis.schema import json_schema

SET = ["--set", *(f"{name}={value}" for name, value in POINT.items())]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    small_analysis.write(folder)
    with uproot.recreate(folder / "asimov.root") as file:
        file["data"] = (np.array([1.5, 2.5, 1.0, 0.5]), np.arange(5.0))
    simple = (
        "method: poisson\nvariable: x\ndata: asimov.root\nsamples:\n  s: {source: signal.root, norm: mu, "
    )
    (folder / "simple.yaml").write_text(simple + "weight: 'jets == 2 ? -w : w * (energy != 5)'}")
    for name, (right, wrong) in {
        "file": ("{sample}.root", "signals.root"),
        "object": ("/data", "/date"),
        "branch": ("weight: w,", "weight: ww,"),
        "binning": ("variable: x", "variable: x\nbinning: [0, 1.5, 3]"),
    }.items():
        (folder / f"wrong_{name}.yaml").write_text(TEXT.replace(right, wrong))
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(*words):
        assert main(words) == 0
        output = capsys.readouterr().out
        return json.loads(output, parse_constant=pytest.fail) if "--json" in words else output

    return run


def test_eval_gives_json(run):
    result = run("eval", "analysis.yaml", "--method", "poisson", *SET, "--json")
    assert result["logl"] == pytest.approx(small_analysis.likelihood("poisson").logl(**POINT), rel=1e-12)
    assert (result["method"]["name"], result["parameters"]) == ("poisson", POINT)
    control = result["regions"]["control"]
    assert (control["data"], control["edges"], control["mask"]) == (
        DATA["control"],
        [[0, 1, 2, 3]],
        [1, 1, 0],
    )
    by_hand = stats.poisson.logpmf(control["data"], control["expected"])[:2]
    assert control["logl_bins"] == pytest.approx([*by_hand, 0], rel=1e-12)


def test_option_sets_one_option_and_method_replaces_them_all(run):
    options = run("eval", "analysis.yaml", "--option", "wide_variance=True", "--json")["method"]["options"]
    assert (options["wide_variance"], options["empty_bins"]) == (True, "all")
    method = run("eval", "analysis.yaml", "--method", "GEN3", "--option", "s=2", "empty_bins=none", "--json")[
        "method"
    ]
    assert method == {"name": "gen3", "options": mc.get_method("gen3", s=2, empty_bins="none").options}


def test_json_stays_strict_and_lists_warnings(run):
    result = run("eval", "simple.yaml", "--set", "mu=0", "--json")
    assert result["logl"] is None
    assert result["regions"]["main"]["left_out"] == [False, False, False, True]
    assert ["[3, 4)" in warning for warning in result["warnings"]] == [True]


def test_eval_prints_a_table(run):
    lines = [
        " ".join(line.split()) for line in run("eval", "analysis.yaml", "--method", "poisson").splitlines()
    ]
    assert f"[0, 1) 4 3.50 1.32 {stats.poisson.logpmf(4, 3.5):.4f}" in lines
    assert "[2, 3) masked" in lines
    assert "parameters mu = 1, slope = 0, lumi = 0, tilt = 0" in lines


def test_the_table_tells_of_asimov_data_and_bins_left_out(run):
    output = run("eval", "simple.yaml")
    assert "Asimov" in output
    assert "left out" in output


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("eval analysis.yml", "did you mean 'analysis.yaml'"),
        ("eval wrong_file.yaml", "no file 'signals.root'"),
        ("eval wrong_object.yaml", "no object 'signal_region/date'"),
        ("eval wrong_branch.yaml", "'ww'"),
        ("eval wrong_binning.yaml", "no edge at 1.5"),
        ("eval analysis.yaml --method poisson --set mu=-1", "mu"),
        ("eval analysis.yaml --method poisson --set mu=nan", "mu"),
        ("eval analysis.yaml --method poisson --set muu=1", "did you mean 'mu'"),
        ("eval analysis.yaml --set mu", "NAME=VALUE"),
        ("eval analysis.yaml --set mu=1,2", "not a number"),
        ("eval analysis.yaml --set mu=1 --set mu=2", "twice"),
        ("eval analysis.yaml --method posson", "did you mean 'poisson'"),
        ("eval analysis.yaml --option s=2", "'s'"),
        ("eval analysis.yaml --jobs 0", "at least 1"),
        ("eval analysis.yaml --jobs 2 --scheduler x", "not allowed with"),
        ("eval", "ANALYSIS"),
        ("evil", "did you mean 'eval'"),
        ("--jobs 2", "COMMAND"),
        ("inspect signals.root", "did you mean 'signal.root'"),
        ("inspect signal.root:event", "did you mean 'events'"),
        ("build analysis.yaml -o signal.root", "holds no templates"),
        ("example .", "already has signal.root, analysis.yaml"),
        ("example signal.root", "cannot make the folder"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(folder, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(folder)
    assert main(words.split()) == 2
    output, error = capsys.readouterr()
    assert (output, error.count("\n")) == ("", 1)
    assert cause in error


def test_inspect_counts_what_an_analysis_reads(run):
    sample = run("inspect", "simple.yaml", "--json")["regions"]["main"]["samples"]["s"]
    kept = np.array([0.5, 1.0, -0.25, 2.0, 1.5])
    expected = {"read": 7, "selected": 7, "dropped": 1, "outside": 1, "sumw": 4.75, "max_weight": 2}
    expected |= {"effective_count": 4.75**2 / (kept**2).sum(), "negative_percent": 20, "empty_bins": 1}
    assert {key: sample[key] for key in expected} == pytest.approx(expected)
    table = run("inspect", "simple.yaml")
    assert "s 7 7 1 1 4.75 2.983 2 20 1" in " ".join(table.split())
    assert "Dropped from s: 1 for a weight of 0." in table


def test_inspect_lists_a_root_file(run):
    assert "energy" in run("inspect", "signal.root")
    assert "control/background" in json.dumps(run("inspect", "histograms.root", "--json"))


def test_commands_take_built_templates_in_place_of_the_analysis(run, tmp_path):
    saved = str(tmp_path / "t.root")
    assert run("build", "analysis.yaml", "-o", saved, "--json")["output"] == saved
    for command in (["eval", "--method", "gen1", "--json", *SET], ["inspect", "--json"]):
        assert run(command[0], saved, *command[1:]) == run(command[0], "analysis.yaml", *command[1:])
    run("build", "analysis.yaml", "-o", saved, "--no-events")
    assert main(["eval", saved, "--method", "gen1"]) == 2


def test_schema_prints_the_json_schema(run):
    assert json.loads(run("schema")) == json_schema()


def test_help_of_every_command_imports_no_heavy_library():
    script = f"""
import contextlib, sys
from mcllh_root.cli import main
for words in [["--version"], ["--help"], *([name, "--help"] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main(words)
print({{"numpy", "uproot", "pydantic", "scipy", "iminuit", "tqdm"}} & set(sys.modules))
"""
    lines = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert (lines[0], lines[-1]) == (f"mcllh-root {mc.__version__}", "set()")
