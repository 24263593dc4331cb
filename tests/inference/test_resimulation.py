import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.toy_analyses import exact

import mcllh_root as mc
from mcllh_root.inference.resimulation.surface import Box, Parabola

EDGES = np.linspace(-4, 4, 9)
DATA = np.round(2000 * np.diff(stats.norm.cdf(EDGES, 0.4)))


def shifted(values, rng):
    expected = 4000 * np.diff(stats.norm.cdf(EDGES, values["position"]))
    return mc.Dataset.from_histogram((rng.poisson(expected), EDGES), scale=0.5)


def fit_position(**options):
    return mc.fit_resimulated(DATA, {"peak": shifted}, parameters={"position": {"start": -1.0}}, **options)


def test_it_finds_the_truth_from_afar_and_ends_at_s_of_one():
    result = fit_position(seed=1)
    assert result.valid
    assert result.values["position"] == pytest.approx(0.4, abs=0.01)
    # gen3 at s = 1 adds twice the simulation's variance to the data's, and the bins add a twelfth.
    assert result.errors["position"] == pytest.approx(np.sqrt((1 + 2 * 0.5) * (1 + 1 / 12) / 2000), rel=0.15)
    schedule = [step.s for step in result.rounds]
    assert schedule == sorted(schedule, reverse=True)
    assert (schedule[0], schedule[-1]) == (8, 1)


def test_the_result_does_not_depend_on_the_executor():
    with ThreadPoolExecutor(2) as pool:
        assert fit_position(s=1, points=17, executor=pool) == fit_position(s=1, points=17)


def test_the_noise_error_is_the_scatter_between_seeds():
    box = Box(np.zeros(2), np.array([[2.0, 1], [0, 0.1]]), np.full(2, -np.inf), np.full(2, np.inf))
    rng, pulls = np.random.default_rng(3), []
    for _ in range(100):
        points = box.sample(rng, 100)
        rise = 10 * (box.coordinates(points) ** 2).sum(axis=1)
        parabola = Parabola.fit(box, points, rise + rng.normal(0, 0.3 + 0.1 * rise))
        minimum = -box.axes @ np.linalg.solve(parabola.hessian, parabola.gradient)
        pulls.append(minimum / parabola.errors(np.ones(2, dtype=bool))[1])
    assert np.std(pulls, axis=0) == pytest.approx([1, 1], abs=0.25)


def test_a_norm_stops_at_its_limit_beside_a_fixed_dataset():
    datasets = {"peak": shifted, "known": exact(*(1.2 * DATA + 1))}
    parameters = {"position": {"start": 0.4, "fixed": True}}
    result = mc.fit_resimulated(DATA, datasets, norms={"peak": "mu"}, parameters=parameters, s=1, points=20)
    assert result.valid
    assert result.values == {"position": 0.4, "mu": pytest.approx(0, abs=1e-12)}


def test_a_parameter_that_changes_nothing_gives_no_valid_fit():
    result = mc.fit_resimulated(
        DATA, {"a": lambda values, rng: exact(*(DATA + 1))}, parameters={"idle": {}}, points=20
    )
    assert not result.valid


def test_a_parabola_recovers_a_correlated_minimum():
    hessian, minimum = np.array([[50.0, 30], [30, 40]]), np.array([0.1, -0.2])
    box = Box(np.zeros(2), np.eye(2), np.full(2, -np.inf), np.full(2, np.inf))
    points = box.sample(np.random.default_rng(0), 20)
    parabola = Parabola.fit(
        box, points, 0.5 * np.einsum("ti,ij,tj->t", points - minimum, hessian, points - minimum)
    )
    assert parabola.hessian == pytest.approx(hessian)
    assert parabola.advance()[0].centre == pytest.approx(minimum)


def test_the_example_recovers_its_truth(capsys):
    result = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "resimulation.py"))["main"]()
    assert result.valid
    for name, truth in {"absorption": 60.0, "brightness": 1.2}.items():
        assert abs(result.values[name] - truth) < 2 * result.errors[name] < 0.5 * truth
    assert "noise error" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [({"s": 0.5}, "`s`"), ({"points": 2}, "points"), ({"steps": {"positon": 1}}, "did you mean 'position'")],
)
def test_bad_options(options, message):
    with pytest.raises(mc.InputError, match=message):
        fit_position(**options)


def test_bad_simulations():
    with pytest.raises(mc.InputError, match="must be or give a Dataset"):
        mc.fit_resimulated(DATA, {"a": lambda values, rng: DATA}, norms={"a": "mu"})
    with pytest.raises(mc.InputError, match="no expectation"):
        mc.fit_resimulated(DATA, {"a": lambda values, rng: exact(*(0 * DATA))}, norms={"a": "mu"})


def test_masked_data_need_not_be_counts():
    keys = {"parameters": {"position": {"start": 0.3}}, "mask": np.arange(8) > 0, "s": 1, "points": 17}
    first, second = (mc.fit_resimulated([x, *DATA[1:]], {"peak": shifted}, **keys) for x in (np.nan, 5))
    assert first.values == second.values
