"""The vector functions of reweighting expressions on every build, against mpmath and C's special values."""

import itertools
from unittest import mock

import mpmath as mp
import numpy as np
import pytest
from support.builds import module_of

from mcllh_root.expressions import Expression, parse
from mcllh_root.expressions.blocks import BLOCK_INSTRUCTIONS, Output
from mcllh_root.expressions.operations import OPERATIONS
from mcllh_root.expressions.programs import INSTRUCTIONS, lower
from mcllh_root.expressions.steps import Step
from mcllh_root.kernels import BUILDS
from mcllh_root.model.reweighting.programs import EventCompiler

SIZE = 300
TINY, HUGE = 5e-324, np.finfo(float).max
SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -2.5, TINY, HUGE, -HUGE, 1e3, np.inf, -np.inf, np.nan]


@pytest.fixture(params=BUILDS)
def kernels(request):
    with mock.patch("mcllh_root.model.reweighting.programs.kernels", module_of(request.param)) as module:
        yield module


def on_events(expression, **columns):
    """Evaluate for each event, with the parameter p = 1."""
    compiler = EventCompiler(["p"], columns, np.array([0, len(columns["x"])]))
    return compiler.compile([Output("store", 0, (compiler.expression(expression),))], 1).run([1.0])[0]


def worst_ulps(got, function, *columns):
    with mp.workprec(120):
        exact = [function(*map(mp.mpf, point)) for point in zip(*columns, strict=True)]
        return max(
            float(abs(x - y) / np.spacing(abs(float(y)))) for x, y in zip(got.tolist(), exact, strict=True)
        )


def arguments(name, rng):
    """Yield ranges one by one, since a block with one rare argument takes another way."""
    signs = rng.choice([-1, 1], SIZE)
    if name == "exp":
        yield from (rng.uniform(-top, top, SIZE) for top in (1e-9, 1, 30))
        yield from (rng.uniform(-750, 709.78, SIZE), rng.uniform(-746, -700, SIZE), np.array([699.9]))
    elif name == "log":
        yield from (np.exp(rng.uniform(-top, top, SIZE)) for top in (1e-9, 1, 700))
        yield np.exp(rng.uniform(-744, -700, SIZE))
    else:
        yield from (rng.uniform(-top, top, SIZE) for top in (1e-9, 4, 1e3, 1e6))
        yield from (np.arange(1, SIZE) * (np.pi / 2), rng.integers(1, 630_000, SIZE) * (np.pi / 2))
        yield signs * 10 ** rng.uniform(-300, 308, SIZE)


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_a_function_is_good_to_two_ulps(kernels, name):
    for x in arguments(name, np.random.default_rng(1)):
        assert worst_ulps(on_events(parse(f"{name}(x)"), x=x), getattr(mp, name), x) <= 2


@pytest.mark.parametrize("text", ["(p * x)^y", "x^(p * y)"])
def test_a_power_is_good_to_two_ulps(kernels, text):
    rng = np.random.default_rng(2)
    for spread, largest in itertools.product((1e-12, 0.4, 5, 700), (3, 705)):
        x = np.exp(rng.uniform(-spread, spread, SIZE))
        y = rng.uniform(-largest, largest, SIZE) / np.log(x)
        assert worst_ulps(on_events(parse(text), x=x, y=y), mp.power, x, y) <= 2


@pytest.mark.parametrize(("text", "base"), [("10^(p * x)", 10), ("0.3^(p * x)", 0.3), ("exp2(p * x)", 2)])
def test_a_power_of_a_constant_is_good_to_two_ulps(kernels, text, base):
    rng = np.random.default_rng(4)
    for largest in (1e-9, 3, 705):
        x = rng.uniform(-largest, largest, SIZE) / np.log(base)
        assert worst_ulps(on_events(parse(text), x=x), lambda y: mp.power(base, y), x) <= 2
    with np.errstate(over="ignore"):
        expected = np.power(float(base), SPECIAL)
    np.testing.assert_allclose(on_events(parse(text), x=np.array(SPECIAL)), expected, rtol=5e-16)


@pytest.mark.parametrize("bases", [SPECIAL, [x for x in SPECIAL if not np.signbit(x)]])
def test_special_powers_are_numpys(kernels, bases):
    x, y = np.array(list(itertools.product(bases, SPECIAL))).T
    with np.errstate(all="ignore"):
        expected = np.power(x, y)
    np.testing.assert_allclose(on_events(parse("x^(p * y)"), x=x, y=y), expected, rtol=5e-16)


@pytest.mark.parametrize("exponent", [-2, -1, 0.5, 2, 3, 4, 5])
def test_plain_powers_are_numpys(kernels, exponent):
    x = np.array([*SPECIAL, *np.random.default_rng(3).normal(size=20)])
    with np.errstate(all="ignore"):
        expected = x**exponent
    np.testing.assert_allclose(on_events(parse(f"(p * x)^{exponent}"), x=x), expected, rtol=5e-16)


def test_each_instruction_is_the_same_on_events_as_on_numbers(kernels):
    for name in INSTRUCTIONS:
        names = "xyz"[: OPERATIONS[name].arity]
        numbers = [-3.0, 0.0, 1.0, 6.0] if name in ("&", "|", "bitwise_xor", "<<", ">>") else SPECIAL
        points = np.array(list(itertools.product(numbers[:: 1 + 2 * (len(names) == 3)], repeat=len(names))))
        expression = Expression((*(Step("name", (), x) for x in names), Step(name, tuple(range(len(names))))))
        program = lower([expression], names)
        registers = np.tile(program.registers, (len(points), 1))
        registers[:, : len(names)] = points
        for row in registers:
            kernels.run_program(program.code, row)
        got = on_events(expression, **dict(zip(names, points.T, strict=True)))
        np.testing.assert_allclose(got, registers[:, program.outputs[0]], rtol=5e-16, err_msg=name)


def test_a_sine_never_passes_one(kernels):
    x = np.pi / 2 * np.arange(1, 9)[:, None] + np.linspace(-3e-8, 3e-8, 101)
    assert on_events(parse("max(sin(x)^2, cos(x)^2)"), x=x.ravel()).max() == 1


@pytest.mark.parametrize(
    "code",
    [
        [("+", 0, 0, 0, 0)],
        [("+", 2, -1, 0, 0)],
        [("sin+cos", 2, 0, 0, 0)],
        [("sum", 1, 0, 0, 1)],
        [("sum", 0, 0, 0, 1), ("store", 0, 0, 0, 0)],
    ],
)
def test_a_program_writes_only_to_its_own(kernels, code):
    code = [(BLOCK_INSTRUCTIONS[name], *rest) for name, *rest in code]
    with pytest.raises(ValueError, match="may not"):
        kernels.EventProgram(code, 1, 1, np.array([0, 3]), 1)
