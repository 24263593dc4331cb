"""A reweighting's moments and their derivatives, against plain sums of derivatives worked out by hand."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.builds import module_of

from mcllh_root import InputError
from mcllh_root.expressions import parse
from mcllh_root.histograms.events import Events
from mcllh_root.kernels import BUILDS
from mcllh_root.model.description.parameters import Parameter
from mcllh_root.model.methods.terms import jet_indices
from mcllh_root.model.reweighting.reweight import Reweight

TEXT = "E^g * (1 - s * sin(L / E * m)^2)"
PARAMETERS = {"g": Parameter(0, (-1, 1)), "s": Parameter(0.5, (0, 1)), "m": Parameter(2, (1, 4), fixed=True)}
POINT = {"g": 0.3, "s": 0.8, "m": 2.2}
PAIRS = [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]
# Cells that are empty, shorter than a vector, end with a block, and span several.
SIZES = [0, 1, 3, 0, 252, 256, 700, *[1] * 300, 9, 0]


def oscillation(g, s, m, E, L):
    assert all(
        PARAMETERS[n].limits[0] <= x <= PARAMETERS[n].limits[1] for n, x in zip("gsm", (g, s, m), strict=True)
    )
    return E**g * (1 - s * np.sin(L / E * m) ** 2)


def by_hand(g, s, m, E, L):
    x, power, log = L / E, E**g, np.log(E)
    survival, in_s, in_m = 1 - s * np.sin(x * m) ** 2, -(np.sin(x * m) ** 2), -x * np.sin(2 * x * m)
    second = [log**2 * survival, log * in_s, 0 * x, log * s * in_m, in_m, -2 * s * x**2 * np.cos(2 * x * m)]
    return power * np.array([survival, log * survival, in_s, s * in_m, *second])


def make_events(sizes=SIZES, repeated=False, **columns):
    rng, size = np.random.default_rng(1), sum(sizes)
    columns = columns or {"E": rng.uniform(0.5, 9, size), "L": rng.uniform(0, 4, size)}
    repeats = rng.integers(1, 4, size) * 1.0 if repeated else None
    return Events(np.cumsum([0, *sizes]), rng.normal(1, 1, size), repeats, columns)


def reweight(given=TEXT, events=None):
    return Reweight(
        given, SimpleNamespace(events=make_events() if events is None else events), PARAMETERS, "a"
    )


def expected_moments(events, point):
    w = events.weights * by_hand(**point, **events.columns)
    square = np.array([w[0] ** 2, *(2 * w[0] * w[1:])])
    square[4:] += [2 * w[1 + i] * w[1 + j] for i, j in PAIRS]
    repeats = np.ones(len(events)) if events.multiplicity is None else events.multiplicity
    moments = np.zeros((3, 10, len(events.offsets) - 1))
    for cell in np.flatnonzero(np.diff(events.offsets)):
        own = slice(*events.offsets[cell : cell + 2])
        moments[:, :, cell] = (
            w[:, own] @ repeats[own],
            square[:, own] @ repeats[own],
            w[:, own][:, w[0, own].argmax()],
        )
    return moments


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("repeated", [False, True])
def test_moments_of_an_expression(build, repeated):
    events = make_events(repeated=repeated)
    with mock.patch("mcllh_root.model.reweighting.programs.kernels", module_of(build)):
        factor = reweight(TEXT, events)
        assert_allclose(factor.moments(POINT, 2, PARAMETERS), expected_moments(events, POINT), 1e-12, 1e-12)
        assert_allclose(
            factor.event_factors(POINT, 2, PARAMETERS), by_hand(**POINT, **events.columns), 1e-13, 1e-13
        )
    assert factor.nonlinear == ("g", "m")


@pytest.mark.parametrize("point", [POINT, {"g": -1, "s": 1, "m": 4}, {"g": 1, "s": 0, "m": 1}])
@pytest.mark.parametrize("derivatives", [None, {"s": lambda g, s, m, E, L: by_hand(g, s, m, E, L)[2]}])
def test_moments_of_a_callable(point, derivatives):
    factor = reweight((oscillation, derivatives))
    got, expected = np.array(factor.moments(point, 2, PARAMETERS)), expected_moments(factor.events, point)
    errors = np.abs(got - expected).max(axis=(0, 2)) / np.abs(expected).max(axis=(0, 2)).clip(
        np.abs(expected[:, 0]).max()
    )
    assert (errors < [1e-14, *[1e-7] * 3, *[1e-4] * 6]).all()
    assert factor.nonlinear == ("g", "s", "m")


@pytest.mark.parametrize("given", [TEXT, oscillation])
def test_bits_do_not_depend_on_what_else_was_asked(given):
    everything = reweight(given).moments(POINT, 2, PARAMETERS)
    for order, size in enumerate((1, 4, 10)):
        for wanted in ((True, False, False), (True, True, False), (True, False, True)):
            got = reweight(given).moments(POINT, order, PARAMETERS, squares=wanted[1], largest=wanted[2])
            for jet, full, is_wanted in zip(got, everything, wanted, strict=True):
                assert_array_equal(jet, full[:size] if is_wanted else None)


def test_recent_passes_are_shared():
    calls = []
    factor = reweight(lambda g, E: calls.append(g) or E**g)
    first = factor.moments({"g": 0.5}, 2, PARAMETERS)
    for g in np.linspace(-1, 0, 100):
        factor.moments({"g": g}, 0, PARAMETERS)
        calls.clear()
        again = factor.moments({"g": 0.5}, 1, PARAMETERS, squares=False)
        assert not calls
    assert_array_equal(again.sumw, first.sumw[:2])
    assert again.sumw2 is None
    assert not again.sumw.flags.writeable
    factor.moments({"g": -1.0}, 0, PARAMETERS)
    assert calls == [-1.0]


def test_it_pickles():
    factor = reweight()
    moments = factor.moments(POINT, 1, PARAMETERS)
    assert_array_equal(pickle.loads(pickle.dumps(factor)).moments(POINT, 1, PARAMETERS), moments)


def test_threads_agree():
    points = [POINT | {"m": m} for m in np.linspace(1, 4, 80)]
    alone, shared = reweight(), reweight()
    with ThreadPoolExecutor(4) as pool:
        got = list(pool.map(lambda point: shared.moments(point, 2, PARAMETERS), points))
    assert_array_equal(got, [alone.moments(point, 2, PARAMETERS) for point in points])


def test_the_first_of_equal_weights_is_the_largest():
    events = Events(np.array([0, 600]), np.ones(600), None, {"E": np.arange(2.0, 602)})
    assert reweight("E^g", events).moments({"g": 0.0}, 1, PARAMETERS).largest[:, 0] == pytest.approx(
        [1, np.log(2)]
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2", [[2, 2, 2]]),
        ("E + 1", [[1, 2, 5]]),
        ("g", [[2, 2, 2], [1, 1, 1], [0, 0, 0]]),
        ("E^g", [[0, 1, 16], [0, 0, 16 * np.log(4)], [0, 0, 16 * np.log(4) ** 2]]),
        ("(E - 2)^floor(g)", [[4, 1, 4], [0, 0, 0], [0, 0, 0]]),
        ("sqrt(2 * g * E)", [[0, 2, 4], [0, 0.5, 1], [0, -1 / 8, -1 / 4]]),
        ("E > 0 ? g / E : g^2", [[4, 2, 0.5], [4, 1, 0.25], [2, 0, 0]]),
        ("(E & 1) * g", [[0, 2, 0], [0, 1, 0], [0, 0, 0]]),
    ],
)
def test_awkward_factors(text, expected):
    factor = reweight(text, make_events([1, 1, 1], E=np.array([0.0, 1, 4])))
    assert_allclose(factor.event_factors({"g": 2.0}, 2, PARAMETERS), expected, 1e-15)
    assert_allclose(factor.moments({"g": 2.0}, 2, PARAMETERS).sumw, factor.events.weights * expected, 1e-15)


FORMS = [
    *("({} + {})", "({} - {})", "{} * {}", "{} / (2 + cos({}))", "sin({})", "(-{})", "({})^3", "tanh({})"),
    *("exp(-({})^2)", "log(1 + ({})^2)", "(1 + abs({}))^sin({})", "E^cos({})", "hypot({}, 1)", "max({}, {})"),
    "(L > 2 ? {} : {})",
]


def random_text(rng, depth):
    if depth == 0:
        return rng.choice(["g", "s", "m", "E", "L", "0.7"])
    form = rng.choice(FORMS)
    return form.format(*(random_text(rng, rng.randrange(depth // 2, depth)) for _ in range(form.count("{}"))))


def test_random_expressions_match_numpy():
    rng, events = random.Random(1), make_events([5, 270])
    for _ in range(60):
        text = f"({random_text(rng, 5)})^2"
        factor = reweight(text, events)
        got, sums = factor.event_factors(POINT, 2, PARAMETERS), factor.moments(POINT, 2, PARAMETERS).sumw
        for row, index in enumerate(jet_indices(len(factor.parameters), 2)):
            expression = parse(text)
            for i in index:
                expression = expression.derivative(factor.parameters[i])
            expected = expression.evaluate({**POINT, **events.columns}) * np.ones(len(events))
            scale = max(np.abs(expected).max(), 1)
            assert_allclose(got[row], expected, 0, 1e-11 * scale, err_msg=text)
            assert_allclose(sums[row], np.add.reduceat(events.weights * expected, [0, 5]), 0, 1e-10 * scale)


def test_no_events():
    factor = reweight(TEXT, make_events([0, 0]))
    assert_array_equal(factor.moments(POINT, 2, PARAMETERS), np.zeros((3, 10, 2)))
    assert factor.event_factors(POINT, 1, PARAMETERS).shape == (4, 0)


def test_an_infinite_derivative_is_no_nan():
    moments = reweight("sqrt(s)", make_events([1, 0, 1])).moments({"s": 0.0}, 1, PARAMETERS)
    assert_array_equal(np.abs(moments.sumw[1]), [np.inf, 0, np.inf])
    assert not np.isnan(moments).any()


@pytest.mark.parametrize("place", [0, 255, 256, 598])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + s - 1.001 * E", "not negative, but is -0.001"),
        ("s + 1 / (1 - E)", "but is inf"),
        ("s + sqrt(-E)", "but is nan"),
        ("s + 1e200 * E", r"but is 1e\+200"),
        ("E ? sqrt(s) - sqrt(s) : 1", "in 's', the derivative nan"),
    ],
)
def test_one_bad_event_is_found(place, text, message):
    factor = reweight(text, make_events([256, 343], E=1.0 * (np.arange(599) == place)))
    with pytest.raises(InputError, match=f"{message} for an event in bin {int(place > 255)} at s = 0"):
        factor.moments({"s": 0.0}, 1, PARAMETERS)


def test_bits_of_a_fraction_are_refused():
    with pytest.raises(InputError, match="whole numbers"):
        reweight("(E & 1) == 1 ? s : 1")
