"""Shapes of a reweighted sample, against NumPy, and against a model whose events were reweighted by hand."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support.exact_modifiers import code4p
from support.samples import VARIANTS, assert_exact, likelihood, variant_id

import mcllh_root as mc
from mcllh_root.model.methods import METHODS

RNG = np.random.default_rng(3)
EDGES, COUNTS = np.arange(7.0), [4, 9, 7, 2, 1, 0]
# The last two bins are empty until the scale goes up.
X = np.append(RNG.uniform(0.1, 3.8, 37), [3.85, 3.9, 3.99])
E, W, RESPONSE = X * RNG.lognormal(0, 0.3, 40), RNG.uniform(0.3, 0.8, 40), RNG.uniform(-0.2, 0.3, 40)
KNOTS = [-2, -1, 1, 3]
TEXT = "a * (1.1 - sin(m / E)^2)"
POINT = {"n0": 1.2, "n1": 0.9, "a": 0.8, "m": 2.3, "scale": 0.6, "knob": -0.4, "curve": 1.4, "lumi": 0.3}
OTHER = [[0.5, 0.5], [1.0], [], [0.3, 0.3], [0.4], [0.2]]
MORPHINGS = [{}, {"log": True}, {"normalise": True}, {"floor": 0.3}, {"log": True, "normalise": True}]
REWEIGHTABLE = [(name, options) for name, options in VARIANTS if not METHODS[name].needs_equal_weights]


def factor(a, m, E=E):
    return a * (1.1 - np.sin(m / E) ** 2)


def curve(knot):
    return np.exp(RESPONSE * knot)


def model(
    name="poisson", options=None, *, by_hand=None, reweight=TEXT, shapes=("scale", "knob", "curve"), **keys
):
    """Make the model, or one whose weights already have the factors at the values `by_hand`."""
    w = W if by_hand is None else W * factor(by_hand["a"], by_hand["m"])

    def sample(x=X, weights=w):
        return mc.Dataset.from_events(x, weights, binning=EDGES, columns={"E": E})

    entries = {
        "scale": {
            "up": sample(X * 1.3),
            "down": sample(np.where(X > 0.5, X * 0.9, X), w * (X > 0.3)),
            "blend": 0.8,
        },
        "knob": {"up": sample(weights=w * (1 + RESPONSE))},
        "curve": {"knots": {k: sample(weights=w * curve(k)) for k in KNOTS}},
    }
    systematics = {x: {"samples": ["d0"], **entries[x]} for x in shapes} | {"lumi": {"rate": [0.8, 1.1]}}
    if by_hand is None:
        starts = {"a": {"start": POINT["a"], "limits": [0, 3]}, "m": {"start": POINT["m"]}, "knob": {}}
        keys |= {"reweights": {"d0": reweight}, "parameters": starts}
    return likelihood(COUNTS, [sample(), OTHER], name, options, systematics=systematics, **keys)


def without_reweighting(point):
    return {name: x for name, x in point.items() if name not in ("a", "m")}


def differenced(function, x, step=1e-3):
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    rows = [sum(c * function(x + n * each) for n, c in weights.items()) for each in step * np.eye(len(x))]
    return np.array(rows) / (12 * step)


def check_derivatives(llh, point):
    observation, x = llh.core.observation, np.array([point[name] for name in llh.parameters])
    _, gradient, hessian = observation.hessian(x)
    assert_exact(gradient, differenced(observation.logl, x), 1e-7)
    assert_exact(hessian, differenced(lambda y: observation.gradient(y)[1], x), 1e-6)


@pytest.mark.parametrize("alpha", [-2.6, -1.0, -0.3, 0.0, 0.5, 1.0, 3.4])
def test_yields_follow_the_reweighted_variations(alpha):
    w = W * factor(0.7, 1.9)

    def summed(x=X, weights=w):
        return np.histogram(x, EDGES, weights=weights)[0]

    nominal, up, down = summed(), summed(X * 1.3), summed(np.where(X > 0.5, X * 0.9, X), w * (X > 0.3))
    knob = summed(weights=w * RESPONSE)
    knots = sorted([0, *KNOTS])
    spline = CubicSpline(knots, [summed(weights=w * curve(k)) for k in knots], bc_type="natural")
    inside = np.clip(alpha, -2, 3)
    expected = np.array([float(code4p(alpha, *cell, 0.8)) for cell in zip(down, nominal, up, strict=True)])
    expected += alpha * knob + spline(inside) + (alpha - inside) * spline(inside, 1) - nominal
    found = model().yields(a=0.7, m=1.9, scale=alpha, knob=alpha, curve=alpha)["d0"]
    assert_exact(found.sumw, np.maximum(expected, 0))
    assert_exact(found.mean, found.sumw)


@pytest.mark.parametrize(("name", "options"), REWEIGHTABLE, ids=variant_id)
def test_every_method(name, options):
    llh, by_hand = (model(name, options, by_hand=x) for x in (None, POINT))
    assert_exact(llh.logl(**POINT), by_hand.logl(**without_reweighting(POINT)))
    for field in ("sumw", "sumw2", "mean", "pseudo"):
        assert_exact(
            *(
                getattr(x["d0"], field)
                for x in (llh.yields(**POINT), by_hand.yields(**without_reweighting(POINT)))
            )
        )
    check_derivatives(llh, POINT)


@pytest.mark.parametrize("morphing", MORPHINGS, ids=str)
@pytest.mark.parametrize("scale", [0.6, -1.3])
def test_every_morphing(morphing, scale):
    point = POINT | {"m": 1.7, "scale": scale}
    llh, by_hand = (model("asy", by_hand=x, morphing={"d0": morphing}) for x in (None, point))
    assert_exact(llh.logl(**point), by_hand.logl(**without_reweighting(point)))
    check_derivatives(llh, point)


@pytest.mark.parametrize("morphing", [x for x in MORPHINGS if "floor" not in x], ids=str)
@pytest.mark.parametrize("name", ["poisson", "barlow_beeston_weighted"])
def test_the_gradient_where_the_reweighting_switches_the_sample_off(name, morphing):
    llh = model(name, morphing={"d0": morphing}, mask=np.arange(6) != 2)
    values = [llh.logl(**POINT | {"a": 1e-6 * n}) for n in range(3)]
    expected = np.dot(values, [-1.5, 2, -0.5]) / 1e-6
    assert_exact(llh.logl_gradient(**POINT | {"a": 0.0})["a"], expected, 1e-6)


def test_a_variation_has_a_yield_where_the_nominal_has_faded():
    def sample(x):
        return mc.Dataset.from_events(x, 2.0, binning=[0, 1, 2], columns={"E": [1.0, 5.0]})

    llh = likelihood(
        [1, 3], [sample([0.5, 1.5])], "poisson", reweights={"d0": "max(0, E - c)"},
        parameters={"c": {"start": 0}},
        systematics={"s": {"up": sample([0.5, 0.7]), "down": sample([0.5, 1.5])}},
    )  # fmt: skip
    found = llh.yields(c=2, s=1)["d0"]
    assert_exact([found.sumw, found.mean], [[6, 0], [6, 0]])


def test_a_parameter_of_both_the_reweighting_and_a_shape():
    llh = model(reweight=f"{TEXT} * exp(0.1 * knob * E)")
    check_derivatives(llh, POINT)


def test_a_function_is_called_once_for_all_variations():
    calls = []
    llh = model(reweight=lambda a, m, E: calls.append(len(E)) or factor(a, m, E))
    calls.clear()
    assert_exact(llh.logl(**POINT | {"m": 2.0}), model().logl(**POINT | {"m": 2.0}))
    llh.logl(**POINT | {"m": 2.0, "scale": -1.0})
    assert calls == [len(E)]


def test_events_that_only_a_variation_selects():
    def sample(cut):
        return mc.Dataset.from_events(X[cut < E], W[cut < E], binning=EDGES, columns={"E": E[cut < E]})

    llh = likelihood(
        COUNTS, [sample(1.5), OTHER], "asy", reweights={"d0": TEXT}, parameters={"a": {}, "m": {"start": 1}},
        systematics={"knob": {"samples": "d0", "up": sample(1.0), "down": sample(1.7)}},
    )  # fmt: skip
    expected = np.histogram(X, EDGES, weights=W * factor(0.8, 2.3) * (E > 1))[0]
    assert_exact(llh.yields(a=0.8, m=2.3, knob=1)["d0"].sumw, expected)
    check_derivatives(llh, POINT | {"knob": 0.7})


def test_no_bit_depends_on_what_was_asked_before():
    first, second = model("asy"), pickle.loads(pickle.dumps(model("asy")))
    x = [POINT[name] for name in first.parameters]
    first.core.observation.hessian(x)
    assert first.logl_at(x) == second.logl_at(x)
    assert first.logl_gradient(**POINT) == second.logl_gradient(**POINT)


def tilted(up, reweight="E^g", **keys):
    sample = mc.Dataset.from_events(X, W, binning=EDGES[:5], columns={"E": E, "bin": np.floor(X)})
    return mc.Likelihood(
        COUNTS[:4], {"s": sample}, method="poisson", reweights={"s": reweight},
        parameters={"g": {"start": 0}},
        systematics={"tilt": {"up": up(sample)}}, **keys,
    )  # fmt: skip


def test_an_exact_ratio_is_left_to_the_kernels():
    columns = {"E": E, "bin": np.floor(X)}
    llh = tilted(
        lambda _: mc.Dataset.from_events(X, W * (1 + np.floor(X) / 7), binning=EDGES[:5], columns=columns)
    )
    assert not llh.core.regions[0].morphs
    expected = np.histogram(X, EDGES[:5], weights=W * (1 + np.floor(X) / 7) * E**1.5)[0]
    assert_exact(llh.yields(g=1.5, tilt=1)["s"].sumw, expected)


def test_yields_stay_a_ratio_with_a_warning_where_that_can_matter():
    tilt = np.array([1.0, 1.1, 1.2, 1.3])
    with pytest.warns(
        mc.AnalysisWarning, match="variations of 'tilt' have no events to reweight in 's'"
    ) as caught:
        llh = tilted(lambda sample: sample.sumw * tilt, morphing={"s": {"normalise": True}})
    assert len(caught) == 1
    nominal = np.histogram(X, EDGES[:5], weights=W * E**1.5)[0]
    assert_exact(llh.yields(g=1.5, tilt=1)["s"].sumw, nominal * tilt * nominal.sum() / (nominal @ tilt))
    with warnings.catch_warnings(action="error"):
        tilted(lambda sample: sample.sumw * 1.2)
        tilted(lambda sample: sample.sumw * tilt, "exp(g * bin)")


@pytest.mark.parametrize("name", ["poisson", "gen2", "barlow_beeston_weighted"])
def test_sensitivities_are_those_of_the_model_by_hand(name):
    found, expected = (
        model(name, by_hand=x).sensitivities(**point)["d0"]
        for x, point in ((None, POINT), (POINT, without_reweighting(POINT)))
    )
    for field in ("norm", "cells", "events"):
        assert_exact(getattr(found, field), getattr(expected, field), 1e-9)


@pytest.mark.parametrize(
    "rounded",
    [lambda x: x.astype("f4"), lambda x: 1.1 * x.astype("f4").astype("f8") / 1.1],
    ids=["f4", "hidden"],
)
def test_a_function_in_single_precision_gives_the_right_errors(rounded):
    energy = np.random.default_rng(1).uniform(0.3, 2, 2000)
    sample = mc.Dataset.from_events(energy, 0.1, binning=np.linspace(0.3, 2, 9), columns={"E": energy})
    found, expected = (
        mc.fit(mc.Likelihood(
            [25, 31, 22, 19, 27, 30, 18, 24], {"a": sample}, method="poisson", norms={"a": "n"},
            reweights={"a": reweight}, parameters={"g": {"start": 0}},
        ))
        for reweight in (lambda E, g: rounded(E**g), "E^g")
    )  # fmt: skip
    assert found.valid
    assert found.errors["g"] == pytest.approx(expected.errors["g"], rel=1e-3)


def test_a_negative_factor_is_refused_with_its_cure():
    llh = tilted(lambda sample: sample.sumw * 1.2, "1 + g * E")
    with pytest.raises(mc.InputError, match=r"1 of 40 factors is below 0 there: write max\(0, \.\.\.\)"):
        llh.logl(g=-1.001 / E.max())
    assert np.isfinite(tilted(lambda sample: sample.sumw * 1.2, "max(0, 1 + g * E)").logl(g=-1.001 / E.max()))


def test_a_new_simulation_keeps_the_reweighted_shifts():
    llh = model()
    doubled = mc.Dataset.from_events(
        np.tile(X, 2), np.tile(W, 2), binning=EDGES, columns={"E": np.tile(E, 2)}
    )
    found = llh.replace(datasets={"d0": doubled}).yields(**POINT)["d0"].sumw
    assert_exact(found, llh.yields(**POINT)["d0"].sumw * [2, 2, 2, 2, 1, 1])


def test_only_bent_shapes_are_worth_restarts():
    assert model(shapes=["scale", "knob"]).core.regions[0].worth_restarting() == ["scale"]


@pytest.mark.parametrize("name", ["poisson", "bin_parameters", "gen2", "barlow_beeston_weighted"])
@pytest.mark.parametrize("scale", [0.7, -0.4])
def test_regions_masks_negative_cells_and_factors_for_each_bin(name, scale):
    binning, side = [EDGES, [0, 1, 2]], 0.5 + (np.arange(40) % 3 == 0)
    signs = np.where((X > 3) & (side > 1), -1.0, 1.0)
    assert (signs < 0).any()

    def region(label, w, mask, **keys):
        def sample(x):
            return mc.Dataset.from_events([x, side], w * signs, binning=binning, columns={"E": E})

        other = mc.Dataset.from_moments(np.full((6, 2), 3.0), np.full((6, 2), 0.5))
        systematics = {
            "scale": {"samples": ["d0"], "up": sample(X * 1.3), "down": sample(X * 0.8)},
            "lumi": {"samples": ["d0"], "rate": 1.2},
            "closure": {"samples": ["d0"], "per_bin": "free", "names": ["knob", "curve"] * 6},
        }
        counts = np.arange(12).reshape(6, 2) % 5
        return likelihood(
            counts, [sample(X), other], name, systematics=systematics, mask=mask, name=label, **keys
        )

    point = POINT | {"scale": scale, "knob": 1.1}
    masks = {"one": np.ones((6, 2), bool), "two": np.arange(12).reshape(6, 2) % 4 > 0}
    keys = {"reweights": {"d0": TEXT}, "parameters": {x: {"start": POINT[x]} for x in ("a", "m")}}
    with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
        llh = region("one", W, masks["one"], **keys) + region("two", 2 * W, masks["two"], **keys)
        w = W * factor(POINT["a"], POINT["m"])
        by_hand = region("one", w, masks["one"]) + region("two", 2 * w, masks["two"])
    assert_exact(llh.logl(**point), by_hand.logl(**without_reweighting(point)))
    states = [x.core.at([point[name] for name in x.parameters]) for x in (llh, by_hand)]
    for field in ("bin_means", "bin_variances"):
        assert_exact(*(getattr(state, field) for state in states))
    assert_exact(*(state.by_sample()["two"]["d0"].sumw for state in states))
    held = [
        x.core.observation.held(state.x).logl(state.x)
        for x, state in zip((llh, by_hand), states, strict=True)
    ]
    assert_exact(*held)
    check_derivatives(llh, point)


def test_a_maximum_on_the_kink_of_an_empty_cell_is_marked():
    def sample(last):
        return mc.Dataset.from_events([0.5, 0.5, last], 3.0, binning=range(4), columns={"E": [1.0, 2.0, 1.5]})

    # The data ask for a larger scale, but any at all puts events into the empty last bin.
    llh = likelihood(
        [9, 2, 0], [sample(1.5), [[0.1]] * 3], "poisson", norms={}, reweights={"d0": "E^g"},
        parameters={"g": {"start": 0}},
        systematics={"scale": {"samples": "d0", "up": sample(2.5), "down": sample(1.5)}},
    )  # fmt: skip
    result = mc.fit(llh, start={"scale": 0.3})
    assert result.valid
    assert result.values["scale"] == pytest.approx(0, abs=1e-3)
    assert "scale" in result.on_kink
