import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats

import mcllh_root as mc
from mcllh_root.cli import main
from mcllh_root.studies.searches import FallingClassifier, NarrowPeak


def rows_by_method(study, size):
    return {row["method"]: row for row in study.rows if row["size"] == size}


def test_infinite_simulation_is_the_integral_of_the_definition():
    def detected(x):
        into_bin = stats.norm.cdf(1.04, x, 0.08) - stats.norm.cdf(0.96, x, 0.08)
        return into_bin * (1 - np.exp(-(10**x) / 2))

    background = integrate.quad(lambda e: 600 / 0.99 / e**2 * detected(np.log10(e)), 1, 100, points=[10])[0]
    signal = integrate.quad(lambda x: 60 * stats.norm.pdf(x, 1, 0.06) * detected(x), 0, 2, points=[1])[0]
    found = mc.studies.Experiment().infinite
    assert (found["background"].sumw[12], found["signal"].sumw[12]) == pytest.approx((background, signal))


@pytest.mark.parametrize("changes", [{}, {"weighted": True, "scatter": 0.3}])
def test_a_large_simulation_has_the_exact_moments(changes):
    experiment = mc.studies.Experiment(**changes)
    simulated = experiment.simulate(np.random.default_rng(1), 500_000, 100_000)
    for name, expected in experiment.exact_moments(500_000, 100_000).items():
        rich = expected.count > 1000
        for moment, tolerance in (("count", 4.5), ("sumw", 5), ("sumw2", 7)):
            ratio = getattr(simulated[name], moment)[rich] / getattr(expected, moment)[rich]
            assert (np.abs(ratio - 1) < tolerance / np.sqrt(expected.count[rich])).all()


def test_poisson_fails_with_little_simulation_where_exact_moments_cover():
    rows = rows_by_method(mc.studies.run("equal-weights", toys=20, sizes=[30], seed=1), 30)
    assert rows["poisson"]["coverage_95"] < 0.5 < 0.9 <= rows["gen2, exact moments"]["coverage_95"]
    assert rows["poisson"]["ratio_bias"] > 2 > abs(rows["gen2"]["ratio_bias"])


@pytest.mark.parametrize("name", ["limited-background", "small-peak", "spectral-index"])
def test_with_much_simulation_every_method_is_the_ideal_one(name):
    # The background of limited-background stays at 30 events, so it is made too faint to matter.
    study = mc.studies.run(name, toys=3, sizes=[30_000], background=3, signal=30)
    assert len(study.rows) >= 8
    assert {row["method"]: row["failed"] for row in study.rows if row["failed"]} == {}
    assert {row["method"]: row["ratio_bias"] for row in study.rows if not abs(row["ratio_bias"]) < 0.1} == {}


@pytest.mark.parametrize(("name", "size"), [("narrow-peak", 100), ("falling-classifier", 300)])
def test_pseudo_events_spoil_a_search_that_the_recommended_method_covers(name, size):
    study = mc.studies.run(name, toys=40, sizes=[size], seed=1)
    rows = rows_by_method(study, size)
    assert rows["gen2"]["coverage_95"] < 0.2 < 0.85 <= rows["barlow_beeston_weighted"]["coverage_95"]
    assert rows["gen2"]["estimate_bias"] < -0.8
    assert abs(rows["barlow_beeston_weighted"]["estimate_bias"]) < 0.15


@pytest.mark.parametrize("search", [NarrowPeak(), FallingClassifier(scatter=0.3)], ids=["peak", "classifier"])
def test_a_large_simulation_of_a_search_has_its_true_yields(search):
    truth = {name: dataset.sumw for name, dataset in search.infinite.items()}
    assert truth["signal"].sum() == pytest.approx(search.signal)
    assert sum(truth.values()).sum() == pytest.approx(search.signal + search.background)
    for name, dataset in search.simulate(np.random.default_rng(1), 20_000, 20_000).items():
        rich = dataset.count > 100
        assert rich.any()
        assert (np.abs(dataset.sumw - truth[name])[rich] < 4.5 * np.sqrt(dataset.sumw2[rich])).all()


def test_asymptotic_intervals_of_the_recommended_method_cover_with_thirty_events():
    study = mc.studies.run("coverage-asymptotic", toys=30, sizes=[30], seed=1)
    coverage = {
        method: np.mean([row["coverage_95"] for row in study.rows if row["method"] == method])
        for method in ("barlow_beeston_weighted", "gen2")
    }
    assert coverage["gen2"] < 0.85 < 0.90 <= coverage["barlow_beeston_weighted"]
    assert len(study.plot().axes) == 12


def test_a_larger_s_damps_the_fluctuations():
    study = mc.studies.run("resimulation", toys=4, sizes=[3000])
    widths = [rows_by_method(study, 3000)[f"gen3, s={s}"]["band_width"] for s in (1, 3, 10)]
    assert widths == sorted(widths, reverse=True)
    assert len(study.plot().axes) == 4


def test_calibration_covers_with_ten_simulated_events_where_poisson_does_not():
    study = mc.studies.run("coverage", toys=12, sizes=[10], seed=1)
    assert len(study.rows) == 6
    assert np.mean([row["coverage_95"] for row in study.rows]) >= 0.90
    assert 0.56 <= np.mean([row["coverage_68"] for row in study.rows]) <= 0.82
    assert np.mean([row["asymptotic"]["poisson"]["coverage_95"] for row in study.rows]) < 0.5
    assert len(study.plot().axes) == 12


def test_the_command_gives_the_rows_of_the_function_on_any_executor(tmp_path, capsys):
    options = ["--toys", "3", "--sizes", "10", "30", "--seed", "4", "--set", "smearing=0.2"]
    assert main(["study", "spectral-index", *options, "--json", "--plot", str(tmp_path / "a.png")]) == 0
    with ThreadPoolExecutor(2) as pool:
        study = mc.studies.run("spectral-index", toys=3, sizes=[10, 30], seed=4, smearing=0.2, executor=pool)
    assert json.loads(capsys.readouterr().out)["rows"] == study.rows
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["equal-weight"], "did you mean 'equal-weights'"),
        (["coverage", "--toys", "0"], "toys"),
        (["coverage", "--set", "seed=3"], "no setting 'seed'"),
        (["coverage", "--set", "bins=2.5"], "bins"),
        (["narrow-peak", "--set", "smearing=1"], "no setting 'smearing'"),
        (["falling-classifier", "--set", "samples=0"], "`samples` must be above 0"),
        (["coverage", "--plot", "figure.txt"], "must end in"),
    ],
)
def test_bad_commands(words, message, capsys):
    assert main(["study", *words]) == 2
    assert message in capsys.readouterr().err
