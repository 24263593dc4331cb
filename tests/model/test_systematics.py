"""Rates and shapes, against HistFactory's interpolations built from their defining conditions."""

import numpy as np
import pytest
from scipy import stats
from support.exact_likelihood import exact_bins
from support.exact_modifiers import code4, code4p
from support.samples import assert_exact, likelihood

import mcllh_root as mc

COUNTS = [3, 9, 4]
SAMPLES = [[[1.0, 2.0], [], [4.0]], [[0.5, 0.25]] * 3]
UP, DOWN = np.array([3.9, 1.0, 4.4]), np.array([2.7, 0.0, -1.0])
ALPHAS = [-2.2, -1.0, -0.6, 0.0, 0.35, 1.0, 1.7]


def yields(values):
    return mc.Dataset.from_moments(values, np.ones(3))


SHAPE = {"samples": ["d0"], "up": yields(UP), "down": yields(DOWN)}


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize(("rate", "ends"), [(1.25, (0.8, 1.25)), ([0.9, 1.4], (0.9, 1.4))])
def test_a_rate_scales_events_and_pseudo_events(alpha, rate, ends):
    llh = likelihood(COUNTS, SAMPLES, "gen2", systematics={"lumi": {"samples": ["d0"], "rate": rate}})
    expected = exact_bins(COUNTS, SAMPLES, "gen2", norms=[1.5 * code4(alpha, *ends), 1])
    assert_exact(llh.logl(n0=1.5, lumi=alpha), sum(expected) + stats.norm.logpdf(alpha))


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("name", ["gen2", "gen1", "barlow_beeston"])
def test_a_shape_scales_filled_cells_stops_at_zero_and_gives_an_empty_cell_a_known_mean(alpha, name):
    llh = likelihood(COUNTS, SAMPLES, name, systematics={"jes": SHAPE})
    factors = [
        max(code4p(alpha, DOWN[i], x, UP[i]), 0) / x if x else 1 for i, x in enumerate([3.0, 0.0, 4.0])
    ]
    known = [(0, 0, None), (1.5 * max(code4p(alpha, DOWN[1], 0, UP[1]), 0), 0, None), (0, 0, None)]
    expected = exact_bins(
        COUNTS, [*SAMPLES, known], name, norms=[1.5, 1, 1], cell_factors=[factors, *[[1] * 3] * 2]
    )
    assert_exact(llh.logl_bins(n0=1.5, jes=alpha), expected)


def test_shapes_add_and_rates_multiply():
    systematics = {
        "a": [{"samples": "d1", "up": {"scale": 1.2}, "down": {"scale": 0.9}}, {"rate": 1.1}],
        "b": {"samples": ["d1"], "up": {"d1": yields([1.0] * 3)}, "down": {"source": yields([0.5] * 3)}},
        "c": {"samples": ["d1"], "rate": 2},
    }
    got = likelihood(COUNTS, SAMPLES, "poisson", systematics=systematics).yields(a=1, b=1, c=-1)
    assert_exact([got["d0"].sumw, got["d1"].sumw], [[3.3, 0, 4.4], [(0.9 + 0.25) * 1.1 / 2] * 3])


@pytest.mark.parametrize("alpha", [-2.2, -0.6, 0.35, 1.7])
@pytest.mark.parametrize("name", ["gen2", "gen3", "chirkin"])
def test_gradients_through_rates_shapes_and_reweights(alpha, name):
    varied = mc.Dataset.from_events(
        [0.5, 0.6, 2.5], [1, 2, 4], binning=[0, 1, 2, 3], columns={"x": [3, 1, 2]}
    )
    llh = likelihood(
        COUNTS,
        [varied, SAMPLES[1]],
        name,
        norms={"d0": "mu * k", "d1": "k^2"},
        systematics={"jes": [SHAPE, {"rate": [0.7, 1.1]}], "lumi": {"rate": 1.3}},
        reweights={"d0": "x^slope"},
        parameters={"slope": {"constraint": {"mean": 0.1, "sigma": 2}}},
    )
    point = {"mu": 1.2, "k": 0.8, "jes": alpha, "lumi": -alpha, "slope": 0.4}
    for parameter, slope in llh.logl_gradient(**point).items():
        values = [llh.logl(**point | {parameter: point[parameter] + 1e-3 * i}) for i in (-2, -1, 1, 2)]
        assert slope == pytest.approx(np.dot(values, [1, -8, 8, -1]) / 12e-3, abs=1e-8)


def test_a_systematic_acts_in_its_regions_alone():
    systematics = {"eff": {"rate": 2, "regions": ["signal"]}}
    signal, control = (
        likelihood(COUNTS, SAMPLES, "gen2", systematics=systematics, name=name)
        for name in ("signal", "control")
    )
    expected = [*exact_bins(COUNTS, SAMPLES, "gen2", norms=[2, 2]), *exact_bins(COUNTS, SAMPLES, "gen2")]
    assert_exact((signal + control).logl_bins(eff=1), expected)
    assert_exact((signal + signal).logl_bins(eff=1), expected[:3] * 2)
    assert any(
        "has no effect here" in text
        for text in likelihood(COUNTS, SAMPLES, "gen2", systematics=systematics).warnings
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"rate": [0, 1.2]}, "rate of systematic 'x' must be above 0"),
        ({"rate": -1}, "rate of systematic 'x' must be above 0"),
        ({"rate": [1e-9, 1e4]}, "goes below 0"),
        ({"rate": 1.1, "samples": ["d00"]}, "did you mean 'd0'"),
        ({"rate": 1.1, "samples": ["d0", "d0"]}, "twice"),
        ({"rates": 1.1}, "did you mean 'rate'"),
        ({"samples": ["d0"]}, "needs either `rate`, or `up` and `down`"),
        ({"up": yields(UP), "down": yields(DOWN)}, "several samples"),
        (SHAPE | {"up": "file.root:h"}, "needs a Dataset"),
        (SHAPE | {"up": mc.Dataset.from_bins([[1.0]])}, "different shapes"),
    ],
)
def test_refusals(entry, message):
    with pytest.raises(mc.InputError, match=message):
        likelihood(COUNTS, SAMPLES, "gen2", systematics={"x": entry})
