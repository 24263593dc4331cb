"""Random expressions against a plain Python evaluation, one event and one object at a time."""

import math
import operator
import random
from collections.abc import Callable
from typing import NamedTuple

import awkward as ak
import numpy as np
import pytest
from support.trees import EVERYTHING

import mcllh_root as mc


class Term(NamedTuple):
    text: str
    value: Callable  # of an event and the number of a jet; raises IndexError for a missing index
    per_jet: bool = False


def combine(text, function, *terms):
    return Term(
        text.format(*(term.text for term in terms)),
        lambda event, jet: float(function(*[term.value(event, jet) for term in terms])),
        any(term.per_jet for term in terms),
    )


def instances(terms, event):
    """The values of the terms for each jet, or for the event, wherever all their indices exist."""
    for jet in range(len(event["pt"]) if any(term.per_jet for term in terms) else 1):
        try:
            yield [term.value(event, jet) for term in terms]
        except IndexError:
            continue


FLAT = [
    *(Term(name, lambda event, _, name=name: event[name]) for name in ("x", "n", "flag")),
    *(Term(str(number), lambda *_, number=number: number) for number in (0, 2, 0.5)),
    Term("Entry$", lambda event, _: event["entry"]),
    Term("pt[0]", lambda event, _: event["pt"][0]),
    Term("pt[:, 1]", lambda event, _: event["pt"][1]),
    Term("mu[n]", lambda event, _: event["mu"][event["n"]]),
    Term("grid[1][0]", lambda event, _: event["grid"][1][0]),
    Term("Sum$(grid[0])", lambda event, _: sum(sum(row) for row in event["grid"][:1])),
    Term("Length$(grid)", lambda event, _: sum(map(len, event["grid"]))),
    Term("@grid.size()", lambda event, _: len(event["grid"])),
    Term("Alt$(mu[1], x)", lambda event, _: event["mu"][1] if len(event["mu"]) > 1 else event["x"]),
]
PER_JET = [
    Term("pt", lambda event, jet: event["pt"][jet], True),
    Term("bits", lambda event, jet: event["bits"][jet], True),
    Term("(bits & 2)", lambda event, jet: event["bits"][jet] & 2, True),
    Term("mu[bits]", lambda event, jet: event["mu"][event["bits"][jet]], True),
    Term("(pt * Iteration$)", lambda event, jet: event["pt"][jet] * jet, True),
    Term("(pt + Alt$(mu, 9))", lambda event, jet: event["pt"][jet] + [*event["mu"], *[9] * 9][jet], True),
]
NUMERIC = [
    ("({} + {})", operator.add),
    ("({} - {} * {})", lambda a, b, c: a - b * c),
    ("({} / (1 + {}^2))", lambda a, b: a / (1 + b * b)),
    ("(-{}**2)", lambda a: -(a * a)),
    ("({} % 3)", lambda a: math.fmod(a, 3)),
    ("TMath::Sqrt(np.abs({}))", lambda a: math.sqrt(abs(a))),
    ("max({}, floor({}))", lambda a, b: max(a, math.floor(b))),
    ("({} ? {} : {})", lambda c, a, b: a if c else b),
    ("np.where({} > 1, {}, {})", lambda c, a, b: a if c > 1 else b),
]
LOGICAL = [
    ("({} < {})", operator.lt),
    ("({} == {})", operator.eq),
    ("({} >= 1 || {} != 0 && !{})", lambda a, b, c: a >= 1 or (b != 0 and not c)),
    ("(not {} > 1 or {})", lambda a, b: not a > 1 or bool(b)),
    ("(({} <= 2) & ~({} > 2))", lambda a, b: a <= 2 and not b > 2),
]
REDUCTIONS = {
    "Sum$": lambda values: list(np.cumsum([0.0, *values]))[-1],
    "Max$": lambda values: max(values, default=0),
    "Min$": lambda values: min(values, default=0),
    "Length$": len,
}


def random_term(rng, depth, jets, forms=NUMERIC + LOGICAL):
    if depth == 0:
        return rng.choice(PER_JET if jets and rng.random() < 0.5 else FLAT)
    if forms is not LOGICAL and rng.random() < 0.2:
        name, inner = rng.choice(list(REDUCTIONS)), random_term(rng, depth - 1, True)
        return Term(
            f"{name}({inner.text})",
            lambda event, _: REDUCTIONS[name]([x for (x,) in instances([inner], event)]),
        )
    text, function = rng.choice(forms)
    return combine(
        text, function, *(random_term(rng, rng.randrange(depth), jets) for _ in range(text.count("{}")))
    )


@pytest.fixture(scope="module")
def events():
    rng = random.Random(0)

    def numbers(count):
        return [rng.randrange(-40, 80) / 16 for _ in range(count)]

    return [
        {
            "entry": entry,
            "x": numbers(1)[0],
            "n": rng.randrange(3),
            "flag": rng.random() < 0.5,
            "pt": (pt := numbers(rng.randrange(4))),
            "bits": [rng.randrange(4) for _ in pt],
            "mu": numbers(rng.randrange(4)),
            "grid": [numbers(rng.randrange(3)) for _ in range(rng.randrange(4))],
        }
        for entry in range(40)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_fills_match_a_python_loop(events, seed):
    rng = random.Random(seed)
    arrays = ak.Array(events)
    filled = 0
    for _ in range(60):
        variable, weight = (random_term(rng, rng.randrange(4), rng.random() < 0.4) for _ in range(2))
        selection = random_term(rng, rng.randint(1, 2), rng.random() < 0.3, LOGICAL)
        terms = variable, weight, selection
        expected = [
            (x, w) for event in events for x, w, passes in instances(terms, event) if passes and w != 0
        ]
        kept = mc.read_dataset(
            arrays,
            variable=variable.text,
            weight=weight.text,
            selection=selection.text,
            binning=EVERYTHING,
            columns={"x": variable.text},
            chunk_size=rng.choice([13, 100]),
        ).events
        got = list(zip(kept.columns["x"].tolist(), kept.weights.tolist(), strict=True))
        assert got == expected, [term.text for term in terms]
        filled += bool(expected)
    assert filled > 30
