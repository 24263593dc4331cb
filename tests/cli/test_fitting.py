import json
import math

import hist
import pytest
import uproot
from scipy import stats

from mcllh_root.cli import main

ANALYSIS = """\
method: poisson
data: counts.root:data
samples:
  signal: {source: "counts.root:signal", scale: 0.01, norm: mu}
  background: {source: "counts.root:background", scale: 10, norm: k}
"""


@pytest.fixture
def analysis(tmp_path):
    """The second bin fixes k = 1, and the first then has 30 signal events over a background of 20."""
    with uproot.recreate(tmp_path / "counts.root") as file:
        for name, counts in {"data": [50, 80], "signal": [1000, 0], "background": [2, 8]}.items():
            file[name] = hist.Hist(hist.axis.Regular(2, 0, 2), data=counts)
    (tmp_path / "analysis.yaml").write_text(ANALYSIS)
    return tmp_path / "analysis.yaml"


@pytest.fixture
def run(analysis, capfd):
    def command(name, *words, status=0):
        assert main([name, str(analysis), *map(str, words)]) == status
        output = capfd.readouterr()
        return json.loads(output.out, parse_constant=pytest.fail) if "--json" in words else output

    return command


def test_fit(run, tmp_path):
    found = run("fit", "--json")
    mu = found["parameters"]["mu"]
    assert (found["valid"], found["method"]["name"], found["warnings"]) == (True, "poisson", [])
    assert found["logl"] == pytest.approx(stats.poisson.logpmf([50, 80], [50, 80]).sum())
    assert (mu["value"], mu["error"]) == pytest.approx((3, math.sqrt(50 + 80 / 16) / 10), rel=1e-3)
    assert mu["interval"][0] < 3 < mu["interval"][1] < found["upper_limit"]["observed"]
    lima = math.sqrt(2 * (50 * math.log(50 / 26) + 80 * math.log(80 / 104)))
    assert found["significance"] == {"parameter": "mu", "value": pytest.approx(lima)}
    assert found["correlations"]["mu"]["k"] == pytest.approx(-math.sqrt(5 / 55), rel=1e-3)

    text = run("fit", "--cl", 0.9, "--plot", tmp_path / "fit.pdf").out
    assert all(part in text for part in ("valid", "90% from", f"{lima:.2f}σ", "Upper limit on mu at 95%"))
    assert (tmp_path / "fit.pdf").read_bytes().startswith(b"%PDF")


def test_fix(run):
    parameters = run("fit", "--fix", "k=2", "--set", "mu=0", "--json")["parameters"]
    assert parameters["mu"]["value"] == pytest.approx(1)
    assert (parameters["k"]["fixed"], parameters["k"]["interval"]) == (True, [2, 2])


def test_a_failed_fit_exits_with_1_and_says_why(run, analysis):
    analysis.write_text(ANALYSIS.replace("norm: mu", "norm: mu * nu"))
    found = run("fit", "--json", status=1)
    assert (found["valid"], found["parameters"]["mu"]["interval"]) == (False, None)
    assert "combination of mu, nu" in found["reason"]
    for command in ("fit", "scan", "diagnose"):
        assert "combination of mu, nu" in run(command, status=1).err


def test_scan(run, tmp_path):
    words = ["--method", "poisson,gen3", "--option", "s=2", "--range", 1, 5, "--points", 3]
    found = run("scan", *words, "--fix", "k=1", "--json")
    assert (found["grid"], list(found["methods"])) == ({"mu": [1, 3, 5]}, ["poisson", "gen3 (s=2.0)"])
    logl = stats.poisson.logpmf(50, [30, 50, 70])
    assert found["methods"]["poisson"]["delta"] == pytest.approx(2 * (logl[1] - logl), abs=1e-8)
    assert (
        "−2 Δlog L" in run("scan", "--parameter", "mu", "k", "--points", 5, "--plot", tmp_path / "s.svg").out
    )
    assert "<svg" in (tmp_path / "s.svg").read_text("utf-8")


def test_diagnose(run, tmp_path):
    found = run("diagnose", "--json", "--html", tmp_path / "page.html")
    assert (found["valid"], found["enough"], found["needs_more"]) == (True, False, ["background"])
    assert found["methods"]["poisson"]["value"] == pytest.approx(3)
    assert "background needs more" in (tmp_path / "page.html").read_text("utf-8")
    assert "gen1" in run("diagnose", "--methods", "gen1").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "--cl", "68"], "between 0 and 1"),
        (["fit", "--fix", "k=one"], "not a number"),
        (["fit", "--set", "mu=-1"], "outside its limits"),
        (["fit", "--parameter", "muu"], "did you mean 'mu'"),
        (["fit", "--plot", "fit.doc"], "must end in .png"),
        (["scan", "--range", "2", "1"], "must be finite and rise"),
        (["scan", "--range", "-1", "1"], "leaves its limits"),
        (["scan", "--parameter", "mu", "mu"], "one or two different"),
        (["scan", "--method", "gen2", "--option", "s=2"], "no option 's'"),
        (["diagnose", "--html", "nowhere/page.html"], "no folder nowhere"),
    ],
)
def test_bad_input(run, words, message):
    output = run(*words, status=2)
    assert message in output.err
    assert not output.out
