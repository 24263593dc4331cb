import json
import math

import hist
import pytest
import uproot

import mcllh_root as mc
from mcllh_root.cli import main

ANALYSIS = """\
method: poisson
data: counts.root:data
samples:
  signal: {source: "counts.root:signal", norm: mu}
  top: {source: "counts.root:top"}
systematics:
  top_a: {samples: [top], rate: [0.99, 1.01]}
  top_b: {samples: [top], rate: [0.98, 1.02]}
"""
COMMANDS = ("fit", "impacts", "breakdown", "yields", "goodness", "scan")


@pytest.fixture
def run(tmp_path, capfd):
    """One bin of 2,000 signal events over 10,000, and a second that is empty."""
    with uproot.recreate(tmp_path / "counts.root") as file:
        for name, counts in {"data": [12_000, 0], "signal": [1000, 0], "top": [10_000, 0]}.items():
            file[name] = hist.Hist(hist.axis.Regular(2, 0, 2), data=counts)

    def command(name, *words, status=0, more=""):
        (tmp_path / "analysis.yaml").write_text(ANALYSIS + more)
        assert main([name, str(tmp_path / "analysis.yaml"), *map(str, words)]) == status
        output = capfd.readouterr()
        return json.loads(output.out, parse_constant=pytest.fail) if "--json" in words else output

    return command


def test_impacts(run):
    found = run("impacts", "--prefit", "--json")
    assert list(found["impacts"]) == ["top_b", "top_a"]
    assert found["asimov"] is None
    for key in ("shifts", "prefit_shifts"):
        assert found["impacts"]["top_b"][key] == pytest.approx([0.2, -0.2], abs=1e-3)
    table = run("impacts", "--quick", "--top", 1).out
    assert "from the covariance" in table
    assert "top_b" in table
    assert "top_a" not in table


@pytest.mark.parametrize("command", ["fit", "impacts", "breakdown"])
def test_other_processes_give_the_same(run, command):
    words = ["--method", "gen2", "--json"]
    assert run(command, *words, "--jobs", 2) == run(command, *words)


def test_breakdown(run):
    found = run("breakdown", "--group", "all=top_*", "a=top_a", "--method", "gen2", "--json")
    parts = [found["data"], found["simulation"], found["groups"]["a"], found["groups"]["all"]]
    expected = [math.sqrt(0.012), math.sqrt(0.01 + 0.004), 0.1, math.sqrt(0.05)]
    assert [(x["down"] + x["up"]) / 2 for x in parts] == pytest.approx(expected, rel=5e-3)
    assert "no parameter 'jet_*'" in run("breakdown", "--group", "jets=jet_*", status=2).err


def test_yields(run):
    after, before = (run("yields", *words, "--json")["regions"]["main"] for words in ([], ["--prefit"]))
    assert (after["total"]["sum"], after["total"]["sum_error"]) == pytest.approx(
        (12_000, math.sqrt(12_000)), rel=1e-3
    )
    assert before["samples"]["top"]["errors"] == pytest.approx([math.hypot(100, 100, 200), 0])
    assert "Post-fit yields in main" in run("yields").out


def test_goodness(run):
    found = run("goodness", "--fix", "mu=1", "top_a=0", "top_b=0", "--json")
    assert found["ndof"] == 1
    assert found["statistic"] == pytest.approx(2 * (12_000 * math.log(12 / 11) - 1000))
    assert found["residuals"]["main"][1] is None


@pytest.mark.parametrize("command", COMMANDS)
def test_asimov_data_are_named_at_the_top(run, command):
    assert run(command, "--asimov", "mu=1").out.startswith(
        "Asimov data at mu = 1: these results are expected"
    )
    assert next(iter(run(command, "--asimov", "mu=1", "--json").items())) == ("asimov", {"mu": 1})
    assert "Asimov" not in run(command).out


def test_a_blind_fit_gives_expected_results_by_that_name(run):
    words = ["--asimov", "mu=0.5", "--fix", "top_a=0", "top_b=0"]
    text, found = run("fit", *words).out, run("fit", *words, "--json")
    assert "Expected significance of mu" in text
    assert "Expected upper limit on mu" in text
    assert "observed" not in text.partition("\n")[2]
    significance = math.sqrt(2 * (10_500 * math.log(1.05) - 500))
    assert found["expected_significance"] == {"parameter": "mu", "value": pytest.approx(significance)}
    assert found["expected_limit"]["expected"] == pytest.approx(0.196, rel=0.01)


@pytest.mark.parametrize("command", COMMANDS[:-1])
def test_a_fit_of_no_bin_fails(run, command):
    assert "no bin takes part" in run(command, status=1, more="mask: false\n").err


def test_a_fit_of_no_bin_warns_in_python():
    llh = mc.Likelihood([5], {"top": mc.Dataset.from_moments([4], [1])}, norms={"top": "k"}, mask=False)
    with pytest.warns(mc.AnalysisWarning, match="no bin takes part"):
        assert not mc.fit(llh).valid


def test_a_fit_of_many_parameters_shows_the_strongest_and_keeps_all_in_json(run):
    more = "".join(f"  rate_{i}: {{samples: [top], rate: {1 + i / 1000}}}\n" for i in range(1, 41))
    words = ["--fix", "mu=1"]
    table, found = run("fit", *words, more=more).out, run("fit", *words, "--json", more=more)
    rows = [line.split()[0] for line in table.splitlines() if "constraint 0 ± 1" in line]
    assert rows[0] == "rate_40"
    assert len(rows) == 15
    assert len(found["parameters"]) == 43
    assert all(None not in keys["interval"] for keys in found["parameters"].values())
