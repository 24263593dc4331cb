import math
import pickle

import numpy as np
import pytest

from mcllh_root import InputError
from mcllh_root.expressions import parse

VALUES = {"x": 2.5, "y": -4.0, "n": np.int32(7), "t": np.True_, "f": np.False_, "odd name": 3.0, "é": 1.5}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/2", 0.5),
        ("n/2", 3.5),
        ("n//2", 3),
        ("true + true", 2),
        ("t + t + kTRUE + True + f", 4),
        ("-t", -1),
        ("-2^2", -4),
        ("-x**2", -6.25),
        ("(-2)^2", 4),
        ("2^-1", 0.5),
        ("2^-1*4", 2),
        ("2*3^2", 18),
        ("1 - 2 - 3", -4),
        ("12/3/2", 2),
        ("2*n%4", 2),
        ("-n % 4", -3),
        ("np.mod(-n, 4)", 1),
        ("x % 2", 0.5),
        ("1e3 + .5 + 5. + 0x10 + 0b11 + 010 + 1_000", 2034.5),
        ("1.5f + 2u + 3ULL", 6.5),
        ("x > 1 && y > 1 || n == 7", 1),
        ("n == 7 || x > 1 && y > 1", 1),
        ("x > 1 and not y > 1", 1),
        ("not n == 3", 1),
        ("!n == 3", 0),
        ("!f * 3", 3),
        ("x > 3 ? 1 : y > 3 ? 2 : 3", 3),
        ("t ? f ? 1 : 2 : 3", 2),
        ("1 if x > 3 else 2", 2),
        ("where(t, x, y) + np.where(f, x, y)", -1.5),
        ("(x > 1) & ~f", 1),
        ("~t | f", 0),
        ("n & 4", 4),
        ("n | 8", 15),
        ("~n", -8),
        ("(n + 1) & 8", 8),
        ("((n >> 1) & 1) == 1", 1),
        ("1 << 40", 2**40),
        ("'a' == \"a\" && 'a' != 'b\\''", 1),
        ("strstr('muon', 'mu')", 1),
        ("`odd name` * é", 4.5),
        ("TMath::Sqrt(4) + std::sqrt(4) + np.sqrt(4) + numpy.sqrt(4) + math.sqrt(4) + sqrt(4)", 12),
        ("TMath::Power(x, 2) - pow(x, 2) + TMath::Abs(y) + fabs(y)", 8),
        ("TMath::ATan2(1, 1) + np.arctan2(1, 1)", math.pi / 2),
        ("pi + np.pi + TMath::Pi() + M_PI", 4 * math.pi),
        ("TMath::Max(x, y) + np.minimum(x, y)", -1.5),
        ("np.clip(x, 0, 1) + TMath::Range(0, 1, y)", 1),
        ("int(-x)", -2),
        ("round(x) * 100 + np.round(x) * 10 + TMath::Nint(x)", 322),
        ("sign(0) * 10 + np.sign(0)", 10),
        ("TMath::Sign(x, y)", -2.5),
        ("TMath::Erf(1)", math.erf(1)),
        ("TMath::Gaus(3, 1, 2, true)", math.exp(-0.5) / (2 * math.sqrt(2 * math.pi))),
        ("TMath::BreitWigner(1, 1, 2)", 1 / math.pi),
        ("TMath::Prob(3, 2)", math.exp(-1.5)),
        ("TVector2::Phi_mpi_pi(4)", 4 - 2 * math.pi),
        ("x / 0", math.inf),
        ("log(0)", -math.inf),
        ("isnan(sqrt(y)) + isnan(log(y)) + isnan(n % 0) + isnan(y^0.5)", 4),
        ("x\n  + 1", 3.5),
    ],
)
def test_value(text, expected):
    value = parse(text).evaluate(VALUES)
    assert type(value) is float
    assert value == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "u4", "u8", "i4"])
def test_integers_do_not_wrap(dtype):
    values = {"a": np.array([100], dtype), "b": np.array([120], dtype)}
    assert parse("a - b").evaluate(values) == -20
    assert parse("-a * b * b * b * b").evaluate(values) == -100 * 120**4
    assert parse("a << 30").evaluate(values) == 100 * 2**30
    assert parse("a > -1 && a < 1000").evaluate(values) == 1


def test_float32_is_widened_before_use():
    values = {"x": np.array([0.1], np.float32)}
    assert parse("x > 0.1").evaluate(values) == 1
    assert parse("x * x").evaluate(values) == float(np.float32(0.1)) ** 2


def test_64_bit_integers_stay_exact():
    big = 2**63 - 25
    values = {"u": np.array([big, big + 1, 2**64 - 1], np.uint64), "i": np.array([big, big, -big])}
    expected = {
        f"u == {big}": [1, 0, 0],
        f"u == {2**64 - 1}": [0, 0, 1],
        f"i == -{big - 1}": [0, 0, 0],
        "u > i": [0, 1, 1],
        "u & 1": [1, 0, 1],
        "(u & i) == u": [1, 0, 0],
        "u % 10": [big % 10, (big + 1) % 10, (2**64 - 1) % 10],
        "i % 10": [big % 10, big % 10, -(big % 10)],
        "u >> 63": [0, 0, 1],
    }
    assert {text: parse(text).evaluate(values).tolist() for text in expected} == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x > 1 & y < 2", "brackets"),
        ("n & 4 == 4", "brackets"),
        ("t | x > 1", "brackets"),
        ("~n > 1", "brackets"),
        ("2^3^2", "brackets"),
        ("2^-3^2", "brackets"),
        ("n % 4 * 2", "brackets"),
        ("1 << n + 1", "brackets"),
        ("1 < x < 3", "do not chain"),
        ("x = 3", "'=='"),
        ("x +", "character 4: expected a value"),
        ("(x", r"expected '\)'"),
        ("x y", "unexpected 'y'"),
        ("x:y", "unexpected ':'"),
        ("'abc", "not closed"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("Summ$(x)", r"'Sum\$'"),
        ("entry$", r"'Entry\$'"),
        ("x.Ptt()", "'Pt'"),
        ("max(x)", r"Max\$"),
        ("hypot(x)", "takes 2"),
        ("x[-1]", "cannot be negative"),
        ("z + 1", "no name 'z'"),
        ("x & 1", "whole numbers"),
        ("'a' + 1", "text is not a number"),
        ("x == 'a'", "text is not a number"),
        ("Sum$(x)", "events of a tree"),
        ("0x1ffffffffffffffff", "64 bits"),
    ],
)
def test_message(text, message):
    with pytest.raises(InputError, match=message) as caught:
        parse(text).evaluate(VALUES)
    assert "\n" not in str(caught.value)


def test_names_come_in_order_of_first_use():
    assert parse("b * sqrt(a) + b + jets[i].pt + p4.Pt() + pi").names == ("b", "a", "i", "jets.pt", "p4")


def test_a_used_expression_pickles():
    expression = parse("mu * k")
    assert expression.evaluate({"mu": 2.0, "k": 3}) == 6
    copy = pickle.loads(pickle.dumps(expression))
    assert copy == expression
    assert copy.evaluate({"mu": np.arange(2), "k": 3.0}).tolist() == [0, 3]
