import json
import subprocess
import sys
import time

import pytest

import mcllh_root as mc
from mcllh_root.cli import main
from mcllh_root.cli.example_files import write_example


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toys") / "demo"
    write_example(folder)
    return str(folder / "analysis.yaml")


def toys(capsys, *words):
    assert main(["toys", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.filterwarnings("ignore::mcllh_root.AnalysisWarning")
def test_it_reports_what_the_function_gives(analysis, capsys):
    found = toys(capsys, analysis, "--toys", 20, "--seed", 3, "--cl", 0.9, "--test", 0, "--coverage", "asy")
    calibration = mc.calibrate(mc.load(analysis, keep_events=True), "mu", toys=20, seed=3)
    assert found["intervals"][0]["high"] == calibration.interval(0.9)[1].to_json()
    assert found["pvalues"] == [{"tested": 0, **calibration.pvalue(0).to_json()}]
    assert found["goodness_of_fit"] == calibration.goodness_of_fit().to_json()
    assert found["coverage"] == calibration.coverage("asy", cl=0.9).to_json()
    assert main(["toys", analysis, "--toys", "20", "--cl", "0.95"]) == 0
    assert "95% interval, high end" in capsys.readouterr().out


def test_ranges_merge_into_one_run(analysis, capsys, tmp_path):
    for share, name in (("0:70", "a"), ("70:120", "b")):
        toys(capsys, analysis, "--cl", 0.68, "--range", share, "--save", tmp_path / name)
    merged = toys(capsys, analysis, "--cl", 0.68, "--merge", tmp_path / "b", tmp_path / "a")
    assert merged.pop("toys") == {"first": 0, "stop": 120, "run": 0}
    assert merged.items() <= toys(capsys, analysis, "--cl", 0.68, "--toys", 120).items()


@pytest.mark.filterwarnings("ignore::mcllh_root.AnalysisWarning")
def test_a_limit_and_a_discovery_merge_from_jobs_and_equal_the_functions(analysis, capsys, tmp_path):
    words = [analysis, "--limit", "--cl", 0.9, "--discovery", 0.5]
    for share, name in (("0:70", "a"), ("70:120", "b")):
        toys(capsys, *words, "--range", share, "--save", tmp_path / name)
    merged = toys(capsys, *words, "--merge", tmp_path / "b", tmp_path / "a", "--plot", tmp_path / "cls.png")
    calibration = mc.calibrate(mc.load(analysis), "mu", toys=120)
    assert merged["upper_limit"] == calibration.upper_limit(0.9).to_dict()
    assert merged["discovery"] == calibration.discovery(0.5).to_dict()
    assert (merged["toys"]["run"], merged["intervals"], merged["asimov"]) == (0, [], None)
    assert (tmp_path / "cls.png").read_bytes().startswith(b"\x89PNG")


def test_asimov_data_are_named_once_and_nothing_is_called_observed(analysis, capsys):
    assert main(["toys", analysis, "--asimov", "mu=0", "--limit", "--discovery", "--toys", "100"]) == 0
    first, rest = capsys.readouterr().out.split("\n", 1)
    assert first.startswith("Asimov data at mu = 0")
    assert "expected +2σ" in rest
    assert "observed" not in rest


def test_a_killed_run_resumes_on_two_processes(analysis, capsys, tmp_path):
    path, words = tmp_path / "toys.jsonl", [analysis, "--test", "1", "--cl"]
    command = [sys.executable, "-m", "mcllh_root", "toys", *words, "--toys", "1000000", "--save", str(path)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and not (path.exists() and path.read_bytes().count(b"\n") > 1):
            time.sleep(0.01)
        job.kill()
    resumed = toys(capsys, *words, "--toys", 300, "--save", path, "--jobs", 2)
    whole = toys(capsys, *words, "--toys", 300)
    assert resumed.pop("toys")["run"] < whole.pop("toys")["run"]
    assert resumed == whole


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--range", "5"], "FIRST:STOP"),
        (["--range", "0:5"], "needs --save"),
        (["--limit", "--cl", "0.9", "0.95"], "one level"),
        (["--plot", "toys.png"], "--plot draws"),
        (["--truth", "1"], "--coverage"),
        (["--parameter", "my"], "no parameter 'my'"),
    ],
)
def test_bad_commands(analysis, capsys, words, message):
    assert main(["toys", analysis, *words]) == 2
    assert message in capsys.readouterr().err
