"""Programs for the kernels, against the NumPy evaluation of the same expressions."""

import itertools

import numpy as np
import pytest

from mcllh_root import InputError
from mcllh_root.expressions import Expression, parse
from mcllh_root.expressions.operations import OPERATIONS
from mcllh_root.expressions.programs import lower
from mcllh_root.expressions.steps import Step
from mcllh_root.kernels import kernels

ON_NUMBERS = [name for name in OPERATIONS if name != "strstr" and not name.startswith(".")]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -2.5, 0.1, 7.0, 64.0, np.inf, -np.inf, np.nan]
NUMBERS = [*SPECIAL, *np.random.default_rng(1).normal(0, 4, 8).tolist()]


def run(program, *inputs, instructions=None):
    registers = program.registers.copy()
    registers[: len(inputs)] = inputs
    kernels.run_program(program.code[:instructions], registers)
    return registers[program.outputs]


def evaluate(expression, values):
    try:
        return expression.evaluate(values)
    except InputError:
        return np.nan


@pytest.mark.parametrize("name", ON_NUMBERS)
def test_each_operation_matches_numpy(name):
    names = "xyz"[: OPERATIONS[name].arity]
    expression = Expression((*(Step("name", (), x) for x in names), Step(name, tuple(range(len(names))))))
    program = lower([expression], names)
    points = list(itertools.product(NUMBERS if len(names) < 3 else SPECIAL[::3], repeat=len(names)))
    if name in ("tgamma", "lgamma", "digamma", "polygamma", "prob"):
        # SciPy's values at the poles and at infinity differ between its versions.
        points = [
            p
            for p in points
            if np.isfinite(p).all() and (p[-1] > 0 or p[-1] % 1) and (name != "prob" or min(p) > 0)
        ]
    if name == "^":
        points.remove((-np.inf, 0.5))  # where NumPy takes the square root, and C's rule gives infinity
    if name == "polygamma":
        points.remove((64, -2.5))  # where SciPy's terms cancel
    expected = [evaluate(expression, dict(zip(names, point, strict=True))) for point in points]
    np.testing.assert_allclose([run(program, *point)[0] for point in points], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "~(x > 1)",
        "~+(x > 1)",
        "~isnan(x)",
        "~((x > 1) & (y > 1))",
        "~((x > 1) & y)",
        "~((x > 1) | y)",
        "~(x & y)",
        "~(x > 1 ? y > 1 : true)",
        'x * ("a" == "a") + pi',
    ],
)
def test_types_are_kept(text):
    program = lower([parse(text)], "xy")
    for x, y in itertools.product([0.0, 1.0, 2.0, 5.0], repeat=2):
        assert run(program, x, y)[0] == parse(text).evaluate({"x": x, "y": y})


def test_outputs_share_parts_and_stop_early():
    program = lower([parse(text) for text in ("b", "exp(a * b)", "3", "1 + exp(a * b)")], ["a", "b"])
    assert program.ends.tolist() == [0, 2, 2, 3]
    assert run(program, 2, 0.5).tolist() == pytest.approx([0.5, np.e, 3, 1 + np.e])
    assert run(program, 2, 0.5, instructions=2)[1] == pytest.approx(np.e)


@pytest.mark.parametrize(
    "text", ['"a"', 'x == "a"', "x[0]", "Sum$(x)", "Entry$", "x.Pt()", "strstr(x, x)", "y"]
)
def test_what_is_no_number_is_refused(text):
    with pytest.raises(InputError):
        lower([parse(text)], ["x"])


def test_a_program_stays_within_its_registers():
    with pytest.raises(ValueError, match="no register 2"):
        kernels.run_program(np.array([[0, 2, 0, 1, 1]], np.int32), np.zeros(2))
