"""Tables are laid out as tabulate lays them out."""

import random

import pytest
from tabulate import tabulate

from mcllh_root._tables import Table

TEXTS = ["", "a", "1e3", "a long name", " blank first", "−2σ ± x", "two\nlines", "<b>"]


@pytest.mark.parametrize("seed", range(50))
def test_text_is_that_of_tabulate(seed):
    rng = random.Random(seed)
    numeric = [rng.random() < 0.5 for _ in range(rng.randint(2, 5))]
    header = [rng.choice(TEXTS[1:4]) for _ in numeric]
    rows = [
        [rng.randint(-99, 99999) if x else rng.choice(TEXTS) for x in numeric]
        for _ in range(rng.randint(0, 4))
    ]
    rows.append([7 if x else "text" for x in numeric])
    rows = [row for row in rows if any(x != "" for x in row)]
    alignment = ["right" if x else "left" for x in numeric]
    expected = tabulate([[*map(str, row)] for row in rows], header, disable_numparse=True, colalign=alignment)
    assert str(Table(header, rows)) == expected


def test_wide_and_combining_characters_keep_the_columns():
    lines = str(Table(["name", "n"], [["日本", 1], ["tt\u0304", 2]])).splitlines()
    assert lines[2:] == ["日本      1", "tt\u0304        2"]


def test_html_escapes_all_text():
    page = Table(["<h>"], [["<c>"]], "<t>").html()
    assert all(f"&lt;{x}&gt;" in page and f"<{x}>" not in page for x in "hct")
