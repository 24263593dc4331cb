import mpmath
import numpy as np
import pytest

from mcllh_root import InputError
from mcllh_root.expressions import parse
from mcllh_root.expressions.operations import OPERATIONS

SAME_NAME = (
    "sqrt cbrt exp expm1 log log10 log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc"
)
DEFINITIONS = {
    **{f"{name}(a * b)": lambda a, b, name=name: getattr(mpmath, name)(a * b) for name in SAME_NAME.split()},
    "a + b - a * b": lambda a, b: a + b - a * b,
    "-a / b + +a": lambda a, b: -a / b + a,
    "a^b + a^3 + 2^b": lambda a, b: a**b + a**3 + 2**b,
    "(5 * a) % b + mod(-5 * a, b)": lambda a, b: mpmath.fmod(5 * a, b) + (-5 * a) % b,
    "abs(a - b) + sq(a)": lambda a, b: abs(a - b) + a * a,
    "hypot(a, b) * atan2(a, b)": lambda a, b: mpmath.hypot(a, b) * mpmath.atan2(a, b),
    "exp2(a) * log2(b)": lambda a, b: 2**a * mpmath.log(b, 2),
    "acosh(1 + a * b)": lambda a, b: mpmath.acosh(1 + a * b),
    "deg2rad(a) + rad2deg(b)": lambda a, b: mpmath.radians(a) + mpmath.degrees(b),
    "Phi_mpi_pi(20 * a) * b": lambda a, b: (20 * a - 2 * mpmath.pi) * b,
    "min(a, b) + 2 * max(a, b)": lambda a, b: a + 2 * b,
    "copysign(a, -b)": lambda a, b: -a,
    "tgamma(a) * lgamma(b)": lambda a, b: mpmath.gamma(a) * mpmath.loggamma(b),
    "digamma(a) * polygamma(2, b)": lambda a, b: mpmath.digamma(a) * mpmath.psi(2, b),
    "(a > b ? a : b * b) * floor(9 * a)": lambda a, b: 2 * b * b,
    "TMath::Gaus(1, a, b)": lambda a, b: mpmath.exp(-(((1 - a) / b) ** 2) / 2),
}


@pytest.mark.parametrize("text", DEFINITIONS)
def test_value_and_derivatives_match_mpmath(text):
    point, definition = {"a": 0.3, "b": 0.7}, DEFINITIONS[text]
    assert parse(text).evaluate(point) == pytest.approx(float(definition(0.3, 0.7)), rel=1e-13)
    for name, order in (("a", (1, 0)), ("b", (0, 1))):
        expected = float(mpmath.diff(definition, (0.3, 0.7), order))
        derivative = parse(text).derivative(name)
        assert derivative.evaluate(point) == pytest.approx(expected, rel=1e-12, abs=1e-15)
        assert parse(derivative.text).evaluate(point) == derivative.evaluate(point)


@pytest.mark.parametrize("text", DEFINITIONS)
def test_second_derivatives_match_mpmath(text):
    for names in ("aa", "ab", "ba", "bb"):
        expected = float(mpmath.diff(DEFINITIONS[text], (0.3, 0.7), (names.count("a"), names.count("b"))))
        second = parse(text).derivative(names[0]).derivative(names[1])
        assert second.evaluate({"a": 0.3, "b": 0.7}) == pytest.approx(expected, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "names", "a", "b", "expected"),
    [
        ("sqrt(1 + a^2)", "aa", 0.0, 0.0, 1),
        ("sqrt(1 + a * b)", "ab", 0.0, 0.0, 0.5),
        ("sqrt(a * b)", "aa", 2.0, 0.0, 0),
        ("2^(a^2)", "aa", 0.0, 0.0, 2 * np.log(2)),
        ("a^b", "ab", 4.0, 0.0, 0.25),
        ("a^b", "ba", 4.0, 0.0, 0.25),
        ("a^b", "aa", 0.0, 1.0, 0),
        ("tanh(a)", "aa", 800.0, 0.0, 0),
    ],
)
def test_second_derivative_at_awkward_points(text, names, a, b, expected):
    second = parse(text).derivative(names[0]).derivative(names[1])
    assert second.evaluate({"a": a, "b": b}) == pytest.approx(expected, rel=1e-15, abs=0)


def test_every_partial_is_checked():
    checked = {step.operation for text in DEFINITIONS for step in parse(text).steps}
    assert {name for name, operation in OPERATIONS.items() if operation.partials} <= checked


@pytest.mark.parametrize(
    ("text", "name", "values", "expected"),
    [
        ("x^2", "x", {"x": 0.0}, 0),
        ("x^1", "x", {"x": 0.0}, 1),
        ("x^2", "x", {"x": -3.0}, -6),
        ("x^p", "p", {"x": 0.0, "p": 2.0}, 0),
        ("x^p", "x", {"x": 0.0, "p": 0.0}, 0),
        ("sqrt(mu * x)", "mu", {"x": 0.0, "mu": 2.0}, 0),
        ("(mu * x)^0.5", "mu", {"x": 0.0, "mu": 2.0}, 0),
        ("x > 0 ? mu * log(x) : mu", "mu", {"x": 0.0, "mu": 2.0}, 1),
    ],
)
def test_derivative_at_awkward_points(text, name, values, expected):
    assert parse(text).derivative(name).evaluate(values) == expected


def test_zero_terms_are_folded_away():
    assert parse("mu * k + log(x)").derivative("mu").text == "k"
    assert parse("sqrt(x) * (mu > 1)").derivative("mu").text == "0"
    assert parse("(1 - mu) + mu").derivative("mu").text == "0"
    assert parse("abs(mu) * sqrt(x)").derivative("mu").derivative("mu").text == "0"


def test_unknown_derivative_is_refused():
    with pytest.raises(InputError, match="no derivative"):
        parse("TMath::Prob(mu, 2)").derivative("mu")


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("(1+NJet)^slope", ("1 + NJet",)),
        ("slope * 2", ()),
        ("x*y", ("x * y",)),
        ("np.exp(slope*jets[0].pt/100) + x*slope - x", ("jets.pt[0]", "x")),
        ("Type=='GG' ? slope : Sum$(pt**2)", ('Type == "GG"', "Sum$(pt^2)")),
        ("slope * (Entry$ % 2) * `a-b`", ("Entry$ % 2", "`a-b`")),
    ],
)
def test_event_terms(text, terms):
    expression = parse(text)
    assert expression.event_terms(["slope"]) == terms
    assert set(expression.bind(terms).names) - {"slope"} == set(terms)


@pytest.mark.parametrize("text", ["Sum$(pt^slope)", "pt[slope]", "Alt$(pt[1], slope)"])
def test_a_parameter_cannot_reach_into_lists(text):
    with pytest.raises(InputError, match="a parameter cannot"):
        parse(text).event_terms(["slope"])


def test_bound_truth_values_stay_logical():
    bound = parse("~((x > cut) & (n > 1) | flag)").bind(["x", "n > 1", "flag", "not an expression!"])
    columns = {"x": np.array([0.0, 2, 2]), "n > 1": np.array([1.0, 0, 1]), "flag": np.zeros(3)}
    assert bound.evaluate({**columns, "cut": 1.0}).tolist() == [1, 1, 0]
