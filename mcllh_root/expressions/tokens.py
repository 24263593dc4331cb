"""Split the text of an expression into numbers, names, strings and symbols."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..errors import InputError
from .steps import KEYWORDS

MAX_LENGTH = 50_000

_TOKEN = re.compile(
    r"""
      (?P<space>\s+)
    | (?P<number>0[xX][0-9a-fA-F]+ | 0[bB][01]+ | (?:[0-9][0-9_]*\.?[0-9]* | \.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      (?:[uU]?[lL]{0,2}(?!\w) | [fF](?!\w))?
    | (?P<word>[^\W\d]\w*\$?)
    | `(?P<quoted>(?:[^`]|``)++)`
    | (?P<text>"(?:[^"\\]|\\.)*+" | '(?:[^'\\]|\\.)*+')
    | (?P<symbol>\*\*|//|&&|\|\||[=!<>]=|<<|>>|::|->|[-+*/%^&|~!<>?:,.()\[\]@])
    """,
    re.VERBOSE,
)
_SAME_SYMBOL = {"**": "^", "->": "."}
_HINTS = {
    "=": "'=' assigns; compare with '=='",
    **dict.fromkeys("\"'`", "a quotation mark is not closed"),
}


class Token(NamedTuple):
    """A piece of an expression. The `kind` of a symbol is the symbol itself."""

    kind: str
    text: str
    column: int


def abbreviate(text: str) -> str:
    """Quote an expression for a message, on one short line."""
    text = " ".join(text.split())
    return repr(text if len(text) <= 100 else f"{text[:97]}...")


def syntax_error(text: str, column: int, problem: str) -> InputError:
    """Make the error for a fault at a place in the text."""
    return InputError(f"cannot read {abbreviate(text)} at character {column + 1}: {problem}")


def tokenize(text: str) -> list[Token]:
    """Return the tokens of `text`, the last of which has the kind "end"."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    tokens = []
    column = 0
    while column < len(text):
        match = _TOKEN.match(text, column)
        if match is None or match.lastgroup is None:
            raise syntax_error(text, column, _HINTS.get(text[column], f"unexpected {text[column]!r}"))
        kind, piece = match.lastgroup, match[match.lastgroup]
        if kind == "symbol":
            kind = _SAME_SYMBOL.get(piece, piece)
        elif kind == "word":
            kind = KEYWORDS.get(piece, kind)
        elif kind == "quoted":
            piece = piece.replace("``", "`")
        elif kind == "text":
            piece = re.sub(r"\\([\\\"'])", r"\1", piece[1:-1])
        if kind != "space":
            tokens.append(Token(kind, piece, column))
        column = match.end()
    return [*tokens, Token("end", "", column)]


def number_value(text: str) -> int | float:
    """Return the value of a number token: an integer if it is written as one and fits in 64 bits."""
    text = text.replace("_", "").lower()
    if text.startswith(("0x", "0b")):
        value = int(text, 0)
        if value >= 2**64:
            raise InputError(f"the number {abbreviate(text)} has more than 64 bits")
        return value
    return int(text) if text.isdigit() and len(text) <= 20 and int(text) < 2**64 else float(text)
