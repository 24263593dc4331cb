"""The inflation, against its definition and against the scatter of repeated experiments."""

import numpy as np
import pytest

import mcllh_root as mc
from mcllh_root.inference.fit import inflation
from mcllh_root.inference.fit.result import FitResult

METHOD = "barlow_beeston_weighted"
WIDE = {"limits": [-20, 20]}


def twins(seed=1, bins=200, ratio=1.0, strengths=(1.0, 1.0)):
    """Give data and the sums of two samples that differ by 3% in each bin."""
    rng = np.random.default_rng(seed)
    truth = np.array([1 + 0.03 * np.sign(np.arange(bins) - bins / 2 + 0.5), np.ones(bins)]) * 1e6 / bins
    events = rng.poisson(truth * ratio)
    return rng.poisson(np.array(strengths) @ truth), events / ratio, events / ratio**2


def fitted(data, sumw, sumw2, **keys):
    datasets = dict(zip("ab", map(mc.Dataset.from_moments, sumw, sumw2), strict=True))
    keys = {"method": METHOD, "norms": {"a": "mu", "b": "k"}, "parameters": {"mu": WIDE}} | keys
    result = FitResult(mc.Likelihood(data, datasets, **keys))
    assert result.valid
    return result.likelihood.core, result.best


def by_definition(best, factors, sumw, sumw2):
    """Give C N C, where `factors` makes each cell's factor from the parameters."""
    x, noise = best.maximum.point, 0.0
    gradients = np.array([(factors(x + h) - factors(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])
    cells = zip(factors(x).T, gradients.transpose(2, 0, 1), sumw.T, sumw2.T, strict=True)
    for c, g, h, v in cells:
        variance = c @ h + c**2 @ v
        m = g @ (c * v) / variance
        noise = noise + (g * v) @ g.T / variance - np.outer(m, m)
    return best.covariance @ noise @ best.covariance


def whole(*factors):
    return np.outer(factors, np.ones(200))


TILT = np.sign(np.arange(200) - 99.5) * 0.01


@pytest.mark.parametrize(
    ("keys", "factors"),
    [
        ({}, lambda x: whole(x[0], x[1])),
        ({"norms": {"a": "mu * k", "b": "k^2"}}, lambda x: whole(x[0] * x[1], x[1] ** 2)),
        (
            {"norms": {"a": "mu"}, "systematics": {"r": {"samples": ["b"], "rate": [1 / 1.5, 1.5]}}},
            lambda x: whole(x[0], 1.5 ** x[1]),
        ),
    ],
    ids=["norms", "products", "rate"],
)
def test_the_definition(keys, factors):
    data, sumw, sumw2 = twins()
    core, best = fitted(data, sumw, sumw2, **keys)
    expected = by_definition(best, factors, sumw, sumw2)
    assert expected[0, 0] > 0.3 * best.covariance[0, 0]
    assert inflation.excess_covariance(core, best) == pytest.approx(expected, rel=1e-3)
    assert inflation.inflated(core, best, ["mu"]) == {
        "mu": pytest.approx(1 + expected[0, 0] / best.covariance[0, 0], rel=1e-3)
    }
    assert sorted(inflation.noisy_samples(core, best, 0)) == ["a", "b"]
    assert not inflation.inflation_caveat(core)


def test_a_free_shape_scales_each_cell():
    data, sumw, sumw2 = twins()
    change = 0.5 + TILT
    sides = {"down": sumw[1] * (1 - change), "up": sumw[1] * (1 + change)}
    sides = {side: mc.Dataset.from_moments(x, 0 * x) for side, x in sides.items()}
    core, best = fitted(
        data,
        sumw,
        sumw2,
        norms={"a": "mu"},
        systematics={"s": {"samples": ["b"], **sides}},
        parameters={"mu": WIDE, "s": {"constraint": None}},
    )
    assert core.parameters["s"].constraint is None
    expected = by_definition(best, lambda x: np.array([x[0] + 0 * TILT, 1 + x[1] * change]), sumw, sumw2)
    assert inflation.excess_covariance(core, best) == pytest.approx(expected, rel=1e-3)


def test_a_norm_at_zero_still_has_its_noise():
    data, sumw, sumw2 = twins(seed=2, strengths=(-0.5, 1.5))
    core, best = fitted(data, sumw, sumw2, parameters={})
    assert best.maximum.point[0] == 0
    expected = by_definition(best, lambda x: whole(*x), sumw, sumw2)
    assert inflation.excess_covariance(core, best) == pytest.approx(expected, rel=1e-6)


def test_regions_add_up_and_masked_bins_do_not():
    data, sumw, sumw2 = twins()
    parts = []
    for name, mask in (("low", np.arange(200) < 70), ("high", np.arange(200) >= 70)):
        datasets = dict(zip("ab", map(mc.Dataset.from_moments, sumw, sumw2), strict=True))
        parts.append(
            mc.Likelihood(data, datasets, method=METHOD, norms={"a": "mu", "b": "k"}, mask=mask, name=name)
        )
    result = FitResult(mc.Likelihood.combine(parts))
    expected = by_definition(result.best, lambda x: whole(*x), sumw, sumw2)
    assert inflation.excess_covariance(result.likelihood.core, result.best) == pytest.approx(expected)


@pytest.mark.parametrize(
    "entries",
    [
        {"stat": {"per_bin": "additive", "simulation": True}},
        {f"stat_{x}": {"per_bin": "poisson", "simulation": True, "samples": [x]} for x in "ab"},
    ],
    ids=["additive", "each sample"],
)
def test_parameters_of_bins_give_the_same(entries):
    sums = twins()
    plain = inflation.inflated(*fitted(*sums), ["mu"])["mu"]
    core, best = fitted(*sums, method="bin_parameters", systematics=entries)
    assert inflation.inflated(core, best, ["mu"])["mu"] == pytest.approx(plain, rel=0.02)
    assert not inflation.inflation_caveat(core)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "poisson"}, "as exact"),
        ({"method": "gen2"}, "integrates"),
        (
            {"method": "bin_parameters", "systematics": {"s": {"per_bin": "gaussian", "simulation": True}}},
            "share one factor",
        ),
    ],
)
def test_says_where_it_does_not_apply(keys, words):
    core, best = fitted(*twins(), parameters={}, **keys)
    assert not inflation.excess_covariance(core, best).any()
    assert words in inflation.inflation_caveat(core)


def test_ample_or_exact_simulation_is_quiet():
    data, sumw, sumw2 = twins(ratio=100)
    assert 1 < inflation.inflations(*fitted(data, sumw, sumw2), [0])[0] < 1.02
    core, best = fitted(data, sumw, 0 * sumw2, method="poisson")
    assert inflation.inflations(core, best, [0, 1]).tolist() == [1, 1]
    assert not inflation.inflation_caveat(core)


def test_only_the_noisy_sample_is_named():
    data, sumw, sumw2 = twins()
    assert inflation.noisy_samples(*fitted(data, sumw, sumw2 * [[0.01], [1]]), 0) == ["b"]


def test_widened_errors_match_the_scatter():
    pulls = []
    for seed in range(300):
        core, best = fitted(*twins(seed), parameters={"mu": WIDE, "k": WIDE})
        plain = (best.maximum.point[0] - 1) / best.covariance[0, 0] ** 0.5
        pulls.append((plain, plain / inflation.inflations(core, best, [0])[0] ** 0.5))
    plain, widened = np.std(pulls, axis=0)
    assert plain > 1.2
    assert widened == pytest.approx(1, abs=0.12)


def test_a_reweighting_scales_each_cell():
    rng, lever = np.random.default_rng(1), 0.5 + 3 * TILT
    counts = rng.poisson(300, (2, 200))
    datasets = {}
    for name, row in zip("ab", counts, strict=True):
        bins = np.repeat(np.arange(200), row)
        datasets[name] = mc.Dataset.from_events(bins, binning=np.arange(201.0), columns={"y": lever[bins]})
    llh = mc.Likelihood(
        rng.poisson(600, 200),
        datasets,
        method=METHOD,
        norms={"a": "mu"},
        reweights={"b": "1 + t * y"},
        parameters={"mu": WIDE, "t": {"start": 0, "limits": [-1.8, 5]}},
    )
    best = FitResult(llh).best
    expected = by_definition(best, lambda x: np.array([x[0] + 0 * lever, 1 + x[1] * lever]), counts, counts)
    assert inflation.excess_covariance(llh.core, best) == pytest.approx(expected, rel=1e-3)
    assert "within a cell" in inflation.inflation_caveat(llh.core)
