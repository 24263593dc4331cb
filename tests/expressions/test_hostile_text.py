"""Any text gives a value or an InputError, and none can reach Python."""

import random
import subprocess
import sys
from contextlib import suppress

import awkward as ak
import numpy as np
import pytest
from support.trees import entries

from mcllh_root import InputError
from mcllh_root.expressions import parse
from mcllh_root.expressions.operations import DEFINITIONS, OBJECT_OPERATIONS, OPERATIONS, POSITIONS
from mcllh_root.expressions.parser import MAX_DEPTH
from mcllh_root.expressions.steps import PRECEDENCE, render
from mcllh_root.expressions.tokens import MAX_LENGTH

EVENTS = {
    "x": np.array([1.5, 0.0, -2.0]),
    "u": np.array([0, 2**64 - 1, 3], np.uint64),
    "t": np.array([True, False, True]),
    "s": np.array(["a", "b", ""]),
    "j": ak.Array([[1, 0], [], [5]]),
    "m": np.arange(12.0).reshape(3, 2, 2),
    "p": np.ones(3, [("pt", float), ("phi", float)]),
}
ATOMS = [
    *EVENTS,
    *EVENTS,
    *POSITIONS,
    "0",
    "1",
    "-1",
    "1e400",
    "0.5",
    "9" * 30,
    "'a'",
    "true",
    "pi",
    "np.nan",
]
FUNCTIONS = [
    *((name, operation.arity) for name, operation in OPERATIONS.items() if name.isidentifier()),
    *DEFINITIONS,
    *[*OBJECT_OPERATIONS.items()] * 10,
]
NOISE = [
    *"()[]?:,.@!~`'\"\\$#;={}\0\n ²٣é",
    "::",
    "->",
    " if ",
    " else ",
    "not ",
    "np.",
    "TMath::",
    "0x",
    "1e",
]


def grammatical(rng, depth):
    """Text that mostly parses, but pays no heed to types."""
    if depth == 0:
        return rng.choice(ATOMS)
    a, b, c, d = (grammatical(rng, rng.randrange(depth)) for _ in range(4))
    name, arity = rng.choice(FUNCTIONS)
    return rng.choice(
        [
            *[f"({a} {rng.choice(list(PRECEDENCE))} {b})", f"{name}({', '.join([a, b, c, d][:arity])})"] * 3,
            f"{rng.choice('-+!~')}{a}",
            f"({a} ? {b} : {c})",
            f"{rng.choice(['j', 'm', 'm[]', 'm[0]', a])}[{b}]",
            f"({a}).{rng.choice(['Pt', 'M', 'size', 'Vect'])}()",
        ]
    )


def outcome(text):
    try:
        expression = parse(text)
    except InputError:
        return "unreadable"
    canonical = render(expression.steps, len(expression.steps) - 1)
    again = parse(canonical).steps
    assert render(again, len(again) - 1) == canonical
    with suppress(InputError):
        expression.derivative("x").evaluate({"x": 1.0, "u": 2, "t": True})
    with suppress(InputError):
        expression.bind(expression.event_terms(["x"]))
    try:
        entries(EVENTS, text)
    except InputError:
        return "refused"
    return "value"


@pytest.mark.filterwarnings("ignore::mcllh_root.AnalysisWarning")
def test_fuzzed_text_gives_a_value_or_an_input_error():
    rng = random.Random(1)
    outcomes = []
    for _ in range(700):
        text = grammatical(rng, rng.randint(1, 3))
        at = rng.randrange(len(text))
        outcomes += outcome(text), outcome(text[:at] + rng.choice(NOISE) + text[at + rng.randrange(3) :])
    assert min(map(outcomes.count, ("unreadable", "refused", "value"))) > 200


@pytest.mark.parametrize(
    "text",
    [
        "__import__('pathlib').Path({path!r}).touch()",
        "open({path!r}, 'w')",
        "np.save({path!r}, x)",
        "x.tofile({path!r})",
        "gSystem->mkdir({path!r})",
        "TFile::Open({path!r}, 'recreate')",
        "eval('1')",
        "x.__class__",
        "(lambda: 1)()",
        "[y for y in x]",
    ],
)
def test_text_cannot_run_anything(text, tmp_path):
    with pytest.raises(InputError):
        entries(EVENTS, text.format(path=str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


def test_expressions_at_the_limits_work():
    terms = MAX_LENGTH // 10
    long = parse("+".join(["    x    "] * terms))
    assert long.evaluate({"x": 1.0}) == long.derivative("x").evaluate({}) == terms
    deep = parse("abs(" * (MAX_DEPTH - 1) + "x" + ")" * (MAX_DEPTH - 1))
    assert deep.derivative("x").evaluate({"x": -2.0}) == -1


def test_definitions_that_repeat_an_argument_do_not_blow_up():
    text = "TMath::Gaus(0, 0, " * 24 + "1 + Iteration$" + ", 1)" * 24
    assert entries(EVENTS, f"j * 0 + {text}") == pytest.approx([1, 2, 1])
    with pytest.raises(InputError, match="limit"):
        parse(*parse(f"mu * {text}").event_terms(["mu"]))


CAPPED = """
import resource
from mcllh_root import InputError, read_dataset

resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
nested = ["(" * 20000 + "x" + ")" * 20000, "-" * 40000 + "x", "x?x:" * 10000 + "x", "x[" * 20000]
for options in [
    *({"variable": text} for text in ["x+" * 10**7, *nested]),
    {"binning": {"bins": 10**12, "range": [0, 1]}},
    {"variable": ["x"] * 3, "binning": [{"bins": 10**6, "range": [0, 1]}] * 3},
    {"weight": "(9^(9^(9^9)))"},
    {"weight": "9" * 40000},
]:
    try:
        read_dataset({"x": [0.5]}, **{"variable": "x", "binning": [0, 1], **options})
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_limits_are_refused_under_a_cap_on_memory_and_time():
    run = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True, timeout=120
    )
    expected = [
        f"limit is {MAX_LENGTH:,}",
        *[f"limit is {MAX_DEPTH} levels"] * 4,
        *["at most"] * 2,
        *["inf"] * 2,
    ]
    for line, words in zip(run.stdout.splitlines(), expected, strict=True):
        assert words in line
        assert len(line) < 300
