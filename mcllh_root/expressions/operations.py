"""Everything that an expression can do to a value. Flat and jagged evaluation both use this table."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from . import vectors
from .arithmetic import bitwise, choose, comparison, contains, invert, real, remainder, shift, truth


@dataclass(frozen=True)
class Operation:
    """A function of `arity` values, entry by entry.

    `partials` holds its derivative in each argument, as text in the arguments x, y, z and the result f. It is
    empty for a function that is constant in pieces, and None where no derivative is known.
    """

    function: Callable[..., Any]
    arity: int
    partials: tuple[str, ...] | None = ()
    has_poles: bool = False  # a partial may be infinite where the function is finite


def _of_reals(
    function: Callable[..., Any], *partials: str, arity: int = 1, has_poles: bool = False
) -> Operation:
    def apply(*arguments: Any) -> Any:
        return function(*map(real, arguments))

    return Operation(apply, len(partials) or arity, partials, has_poles)


def _special(name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module("scipy.special"), name)(*arguments)


def _round_half_away(x: Any) -> Any:
    return np.trunc(x) + np.where(np.abs(x - np.trunc(x)) >= 0.5, np.sign(x), 0.0)


def _polygamma(order: Any, x: Any) -> Any:
    is_known = (order >= 0) & (order <= 170) & (order == np.floor(order))
    # SciPy adds one term for each whole number between x and 0.
    is_known = is_known & ((x > -1e6) | (order == 0))
    return np.where(is_known, _special("polygamma")(order * is_known, x), np.nan)


def _wrap_angle(x: Any) -> Any:
    return np.where((x >= -np.pi) & (x < np.pi), x, np.mod(x + np.pi, 2 * np.pi) - np.pi)


OPERATIONS: dict[str, Operation] = {
    "+": _of_reals(np.add, "1", "1"),
    "-": _of_reals(np.subtract, "1", "-1"),
    "*": _of_reals(np.multiply, "y", "x"),
    "/": _of_reals(np.divide, "1 / y", "-f / y"),
    "//": _of_reals(np.floor_divide, arity=2),
    "%": Operation(remainder, 2, ("1", "-trunc(x / y)")),
    "^": _of_reals(np.power, "chain(x^(y - 1), y)", "f * log(x == 0 ? 1 : x)", has_poles=True),
    # A link of the chain rule: the product, but 0 wherever the inner derivative y is, even at a pole of x.
    "chain": Operation(lambda x, y: np.where(real(y) == 0, 0.0, real(x) * real(y)), 2, None),
    "negative": _of_reals(np.negative, "-1"),
    "==": Operation(comparison(np.equal), 2),
    "!=": Operation(comparison(np.not_equal), 2),
    "<": Operation(comparison(np.less), 2),
    "<=": Operation(comparison(np.less_equal), 2),
    ">": Operation(comparison(np.greater), 2),
    ">=": Operation(comparison(np.greater_equal), 2),
    "&&": Operation(lambda x, y: truth(x) & truth(y), 2),
    "||": Operation(lambda x, y: truth(x) | truth(y), 2),
    "!": Operation(lambda x: ~truth(x), 1),
    "logical_xor": Operation(lambda x, y: truth(x) ^ truth(y), 2),
    "&": Operation(bitwise(np.bitwise_and), 2),
    "|": Operation(bitwise(np.bitwise_or), 2),
    "bitwise_xor": Operation(bitwise(np.bitwise_xor), 2),
    "~": Operation(invert, 1),
    "<<": Operation(shift(np.left_shift), 2),
    ">>": Operation(shift(np.right_shift), 2),
    "where": Operation(choose, 3, None),
    "strstr": Operation(contains, 2),
    "bool": Operation(truth, 1),
    "double": Operation(real, 1, ("1",)),
    "abs": _of_reals(np.abs, "np.sign(x)"),
    "sqrt": _of_reals(np.sqrt, "0.5 / f", has_poles=True),
    "cbrt": _of_reals(np.cbrt, "1 / (3 * f^2)", has_poles=True),
    "square": _of_reals(np.square, "2 * x"),
    "hypot": _of_reals(np.hypot, "f == 0 ? 0 : x / f", "f == 0 ? 0 : y / f"),
    "exp": _of_reals(np.exp, "f"),
    "exp2": _of_reals(np.exp2, "f * log(2)"),
    "expm1": _of_reals(np.expm1, "exp(x)"),
    "log": _of_reals(np.log, "1 / x"),
    "log2": _of_reals(np.log2, "1 / (x * log(2))"),
    "log10": _of_reals(np.log10, "1 / (x * log(10))"),
    "log1p": _of_reals(np.log1p, "1 / (1 + x)"),
    "sin": _of_reals(np.sin, "cos(x)"),
    "cos": _of_reals(np.cos, "-sin(x)"),
    "tan": _of_reals(np.tan, "1 + f^2"),
    "asin": _of_reals(np.arcsin, "1 / sqrt(1 - x^2)", has_poles=True),
    "acos": _of_reals(np.arccos, "-1 / sqrt(1 - x^2)", has_poles=True),
    "atan": _of_reals(np.arctan, "1 / (1 + x^2)"),
    "atan2": _of_reals(np.arctan2, "y / (x^2 + y^2)", "-x / (x^2 + y^2)", has_poles=True),
    "sinh": _of_reals(np.sinh, "cosh(x)"),
    "cosh": _of_reals(np.cosh, "sinh(x)"),
    "tanh": _of_reals(np.tanh, "4 * exp(-2 * abs(x)) / (1 + exp(-2 * abs(x)))^2"),  # cosh would overflow
    "asinh": _of_reals(np.arcsinh, "1 / hypot(1, x)"),
    "acosh": _of_reals(np.arccosh, "1 / sqrt(x^2 - 1)", has_poles=True),
    "atanh": _of_reals(np.arctanh, "1 / (1 - x^2)"),
    "deg2rad": _of_reals(np.deg2rad, "deg2rad(1)"),
    "rad2deg": _of_reals(np.rad2deg, "rad2deg(1)"),
    "phi_mpi_pi": _of_reals(_wrap_angle, "1"),
    "min": _of_reals(np.minimum, "x <= y", "x > y"),
    "max": _of_reals(np.maximum, "x >= y", "x < y"),
    "mod": _of_reals(np.mod, "1", "-floor(x / y)"),
    "floor": _of_reals(np.floor),
    "ceil": _of_reals(np.ceil),
    "trunc": _of_reals(np.trunc),
    "round": _of_reals(_round_half_away),
    "rint": _of_reals(np.rint),
    "sign": _of_reals(lambda x: np.sign(x) + (x == 0)),  # ROOT's sign(0) is 1
    "np.sign": _of_reals(np.sign),
    "copysign": _of_reals(np.copysign, "sign(x) * sign(y)", "0"),
    "isnan": _of_reals(np.isnan),
    "isinf": _of_reals(np.isinf),
    "isfinite": _of_reals(np.isfinite),
    "erf": _of_reals(_special("erf"), "2 / sqrt(pi) * exp(-x^2)"),
    "erfc": _of_reals(_special("erfc"), "-2 / sqrt(pi) * exp(-x^2)"),
    "tgamma": _of_reals(_special("gamma"), "f * digamma(x)"),
    "lgamma": _of_reals(_special("gammaln"), "digamma(x)"),
    "digamma": _of_reals(_special("digamma"), "polygamma(1, x)"),
    "polygamma": _of_reals(_polygamma, "0", "polygamma(x + 1, y)"),
    "prob": Operation(lambda x, y: _special("chdtrc")(real(y), real(x)), 2, None),
    **{f".{name}": Operation(vectors.method(name), 1, None) for name in vectors.METHODS},
}

# Operations that look along the objects of an event, with their numbers of arguments. See jagged.py.
OBJECT_OPERATIONS = {"Sum$": 1, "Max$": 1, "Min$": 1, "MaxIf$": 2, "MinIf$": 2, "Length$": 1, "Alt$": 2}
# Numbers that say where an entry is. Without brackets, Length$ is the number of objects being looped over.
POSITIONS = ("Entry$", "Entries$", "LocalEntry$", "LocalEntries$", "Iteration$", "Length$")

# Other names for the operations, in lower case and without TMath::, std::, np. or math.
SYNONYMS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{
        synonym: name
        for name, synonyms in {
            "+": "add",
            "-": "subtract",
            "*": "multiply",
            "/": "divide true_divide",
            "%": "fmod",
            "^": "pow power",
            "&&": "logical_and",
            "||": "logical_or",
            "!": "logical_not",
            "&": "bitwise_and",
            "|": "bitwise_or",
            "~": "invert",
            "abs": "fabs absolute",
            "square": "sq",
            "double": "float float64 double_t",
            "min": "minimum",
            "max": "maximum",
            "trunc": "int",
            "floor": "floornint",
            "ceil": "ceilnint",
            "rint": "nint",
            "isfinite": "finite",
            "deg2rad": "radians",
            "rad2deg": "degrees",
            "tgamma": "gamma",
            "lgamma": "lngamma",
        }.items()
        for synonym in synonyms.split()
    },
}
# Where NumPy's function is not C's of the same name.
NUMPY_SYNONYMS = {"sign": "np.sign", "round": "rint", "around": "rint", "remainder": "mod"}

# Functions written in terms of others, by name and number of arguments.
DEFINITIONS = {
    ("pi", 0): "3.141592653589793",
    ("twopi", 0): "6.283185307179586",
    ("piover2", 0): "1.5707963267948966",
    ("piover4", 0): "0.7853981633974483",
    ("e", 0): "2.718281828459045",
    ("sqrt2", 0): "sqrt(2)",
    ("ln10", 0): "log(10)",
    ("degtorad", 0): "deg2rad(1)",
    ("radtodeg", 0): "rad2deg(1)",
    ("infinity", 0): "np.inf",
    ("even", 1): "x % 2 == 0",
    ("odd", 1): "x % 2 != 0",
    ("sign", 2): "copysign(x, y)",
    ("clip", 3): "min(max(x, y), z)",
    ("range", 3): "min(max(z, x), y)",
    ("freq", 1): "erfc(-x / sqrt(2)) / 2",
    ("phi_0_2pi", 1): "mod(x, TMath::TwoPi())",
    ("gaus", 1): "exp(-x^2 / 2)",
    ("gaus", 2): "gaus(x - y)",
    ("gaus", 3): "gaus((x - y) / z)",
    ("gaus", 4): "gaus(x, y, z) / (w ? z * sqrt(TMath::TwoPi()) : 1)",
    ("breitwigner", 3): "z / ((x - y)^2 + z^2 / 4) / TMath::TwoPi()",
}

CONSTANTS: dict[str, float] = {
    **dict.fromkeys(("true", "True", "kTRUE"), True),
    **dict.fromkeys(("false", "False", "kFALSE"), False),
    **{
        f"{module}.{name}": getattr(math, name)
        for module in ("np", "numpy", "math")
        for name in ("pi", "e", "inf", "nan")
    },
    "M_PI": math.pi,
}
OPERATIONS["pi"] = Operation(lambda: math.pi, 0)  # not a constant, so that a branch can take the name
