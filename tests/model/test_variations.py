"""What the keywords of a shape leave in the description: knots, noise and events."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import mcllh_root as mc
from mcllh_root.model.description.modifiers import Noise
from mcllh_root.model.description.systematics import modifier_keys, read_modifiers

NOMINAL = mc.Dataset.from_moments([10.0, 20.0], [1.0, 2.0])
UP, DOWN = mc.Dataset.from_moments([12.0, 21.0], [3.0, 4.0]), mc.Dataset.from_moments([9.0, 18], [5.0, 6])


def shape_of(entry, nominal=NOMINAL):
    """Read an entry, and check that its keys give the same again."""
    modifiers = read_modifiers({"s": entry}, None, {"a": nominal}, "main")
    again = read_modifiers(*modifier_keys(modifiers, ["a"]).values(), {"a": nominal}, "main")
    (shape,), (same,) = modifiers.shapes["a"], again.shapes["a"]
    np.testing.assert_equal(tuple(same)[:-1], tuple(shape)[:-1])
    assert [x and x.events.weights.tolist() for x in same.events] == [
        x and x.events.weights.tolist() for x in shape.events
    ]
    return shape


@pytest.mark.parametrize(
    ("entry", "noise"),
    [
        ({"up": UP.sumw, "down": DOWN}, Noise()),
        ({"up": UP, "down": DOWN}, Noise(sumw2=([5, 6], [3, 4]))),
        ({"up": {"source": UP, "scale": 2}, "noise": "none"}, Noise("none", True, ([12, 16], [12, 16]))),
        ({"down": DOWN.sumw, "noise": {"a": "independent"}}, Noise("independent", True)),
        ({"up": UP.sumw, "noise": {"up": [1, 2]}}, Noise("given", True, None, [1, 2], [0, 0])),
        (
            {"up": UP.sumw, "down": DOWN.sumw, "noise": {"up": {"a": [1, 2]}, "down": [3, 6]}},
            Noise("given", False, None, [1, 2], [1, 2]),
        ),
    ],
)
def test_noise(entry, noise):
    np.testing.assert_equal(tuple(shape_of(entry).noise), tuple(noise))


def test_knots_are_sorted_and_may_be_text():
    shape = shape_of({"knots": {"+2": UP, 0: NOMINAL, -0.5: {"a": [9, 18]}, "1e0": {"scale": 1.5}}})
    assert (shape.knots, shape.blend) == ((-0.5, 1, 2), 0)
    np.testing.assert_equal(shape.yields, [[9, 18], [15, 30], [12, 21]])


def test_variations_of_a_sample_with_columns_keep_their_events():
    x = np.array([0.2, 1.4, 0.9])

    def sample(values, weights):
        return mc.Dataset.from_events(values, weights, binning=[0, 1, 2], columns={"x": x})

    nominal = sample(x, 1.0)
    moved, weighted = shape_of({"down": sample(1.2 * x, 1.0), "up": sample(x, x)}, nominal).events
    assert moved.events.offsets.tolist() == [0, 1, 3]
    assert weighted.events.weights.tolist() == [0.2, 0.9, 1.4]
    assert weighted.events.columns["x"] is nominal.events.columns["x"]
    assert shape_of({"up": sample(x, x)}, nominal).events[0] is None
    assert shape_of({"up": {"scale": 1.1}}, nominal).events == (None, nominal)
    assert shape_of({"up": sample(x, x)}, nominal.without_events()).events == ()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"up": UP, "noise": "independant"}, "independent"),
        ({"up": UP, "down": DOWN, "noise": {"up": [1, 2]}}, "variances under down and up"),
        ({"up": UP, "noise": {"up": [1, -2]}}, "at least 0"),
        ({"up": UP, "noise": {"up": [1, 2, 3]}}, "different shapes"),
        ({"knots": {1: UP}, "noise": {"up": [1, 2]}}, "has `knots`"),
        ({"knots": {1: UP, "1.0": DOWN}}, "twice"),
        ({"knots": {"one": UP}}, "value of the parameter"),
        ({"knots": {"nan": UP}}, "value of the parameter"),
        ({"knots": {0: UP, 1: UP}}, "at 0 differs"),
        ({"knots": {}}, "other than 0"),
        ({"knots": [UP]}, "must map"),
        ({"knots": {1: UP}, "down": DOWN}, "that kind alone"),
        ({"knots": {1: UP}, "blend": 2}, "that kind alone"),
    ],
)
def test_refusals(entry, message):
    with pytest.raises(mc.InputError, match=message):
        shape_of(entry)


@pytest.mark.parametrize("knots", [[-3, -2, -1, 1, 2, 3], [-0.5, 2], [0.7, 1, 4], [1.5]])
def test_knots_follow_a_natural_cubic_spline_and_its_tangents(knots):
    rows = NOMINAL.sumw * np.random.default_rng(1).uniform(0.95, 1.05, (len(knots), 2))
    systematics = {"s": {"knots": dict(zip(knots, rows, strict=True))}}
    llh = mc.Likelihood([9, 22], {"a": NOMINAL}, method="poisson", systematics=systematics)
    order = np.argsort([0, *knots])
    spline = CubicSpline(
        np.array([0, *knots])[order], np.vstack([NOMINAL.sumw, rows])[order], bc_type="natural"
    )
    for value in np.linspace(-4, 5, 37):
        inside = np.clip(value, spline.x[0], spline.x[-1])
        expected = spline(inside) + (value - inside) * spline(inside, 1)
        np.testing.assert_allclose(llh.yields(s=value)["a"].sumw, expected, rtol=1e-12)
        gradient = ([9, 22] / expected - 1) @ spline(inside, 1) - value
        assert llh.logl_gradient(s=value)["s"] == pytest.approx(gradient, rel=1e-9, abs=1e-12)
