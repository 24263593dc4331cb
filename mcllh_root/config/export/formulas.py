"""An expression as a formula of ROOT's, in one word."""

from __future__ import annotations

import math

from ...errors import InputError
from ...expressions import Expression

_SIGNS = ("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=", "&&", "||")
_FUNCTIONS = "abs sqrt exp log log10 sin cos tan asin acos atan atan2 sinh cosh tanh min max"
_FORMS = {
    **{sign: f"({{}}{sign}{{}})" for sign in _SIGNS},
    **{
        name: f"{name}({'{},{}' if name in ('atan2', 'min', 'max') else '{}'})" for name in _FUNCTIONS.split()
    },
    "^": "pow({},{})",
    "negative": "(-{})",
    "square": "pow({},2.0)",
    "where": "({}?{}:{})",
    "erf": "TMath::Erf({})",
    "erfc": "TMath::Erfc({})",
    "pi": repr(math.pi),
}
_COMPARES = _SIGNS[4:]


def formula(expression: Expression) -> str:
    """Write an expression with ``@0``, ``@1`` and so on for its names, and no whole numbers to divide."""
    texts: list[str] = []
    for operation, arguments, value in expression.steps:
        if operation == "name":
            texts.append(f"@{expression.names.index(value)}")
        elif operation == "constant" and not isinstance(value, str) and math.isfinite(value):
            texts.append(f"({float(value)!r})" if math.copysign(1, value) < 0 else repr(float(value)))
        elif operation in _FORMS:
            text = _FORMS[operation].format(*(texts[i] for i in arguments))
            texts.append(f"(1.0*{text})" if operation in _COMPARES else text)
        else:
            what = value if operation == "constant" else operation
            raise InputError(f"its formulas have no {what!r}, which is in {expression.text!r:.100}")
    return texts[-1]
