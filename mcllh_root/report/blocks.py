"""The one mechanism that shows results: each is laid out as blocks, which become text or HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from functools import singledispatch
from html import escape
from typing import TypeAlias

from .._tables import Table

_WIDTH = 110


class Strong(str):
    """A paragraph that stands out: a verdict, or a warning."""


Block: TypeAlias = str | Table


@singledispatch
def blocks(result: object) -> Iterable[Block]:
    """Lay a result out as paragraphs and tables. Each module of this package registers its own kinds."""
    raise TypeError(f"a {type(result).__name__} has no layout")


def text(parts: Iterable[Block]) -> str:
    """Join blocks for a terminal."""
    return "\n\n".join(
        str(part)
        if isinstance(part, Table)
        else textwrap.fill(part, _WIDTH, break_long_words=False, break_on_hyphens=False)
        for part in parts
    )


def html(parts: Iterable[Block]) -> str:
    """Join blocks for a notebook or a page, with all text escaped."""
    return "".join(part.html() if isinstance(part, Table) else _paragraph(part) for part in parts)


def _paragraph(words: str) -> str:
    return f"<p><b>{escape(words)}</b></p>" if isinstance(words, Strong) else f"<p>{escape(words)}</p>"
