"""Tables for people, as text on a terminal and as HTML in a notebook or a report.

The text is that of tabulate's "simple" format. Importing tabulate would take a tenth of a small fit's time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from unicodedata import combining, east_asian_width


@dataclass(frozen=True)
class Table:
    """Rows under a header. Floats show `digits` significant digits, and None shows as a blank."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    digits: int = 5

    def __str__(self) -> str:
        rows = [[cell.splitlines() for cell in row] for row in self._cells()]
        widths = [max(map(_width, lines or [""])) + 2 for lines in rows[0]]
        for row in rows[1:]:
            widths = [max([width, *map(_width, lines)]) for width, lines in zip(widths, row, strict=True)]
        rows.insert(1, [["-" * width] for width in widths])
        columns = list(zip(widths, self._numeric(), strict=True))
        body = "\n".join(
            "  ".join(_padded(x, *column) for x, column in zip(line, columns, strict=True)).rstrip()
            for row in rows
            for line in list(zip_longest(*row, fillvalue="")) or [("",) * len(row)]
        )
        return f"{self.title}\n{body}" if self.title else body

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        """Give the table as HTML, with all text escaped."""
        title = f"<p><b>{escape(self.title)}</b></p>" if self.title else ""
        styles = [' style="text-align: right;"' * numeric for numeric in self._numeric()]

        def line(row: list[str], tag: str) -> str:
            cells = (f"<{tag}{style}>{escape(x)}</{tag}>" for x, style in zip(row, styles, strict=True))
            return f"<tr>{''.join(cells)}</tr>\n"

        header, *rows = self._cells()
        body = "".join(line(row, "td") for row in rows)
        return f"{title}<table>\n<thead>\n{line(header, 'th')}</thead>\n<tbody>\n{body}</tbody>\n</table>"

    def _cells(self) -> list[list[str]]:
        return [list(self.header), *([self._format(cell).strip() for cell in row] for row in self.rows)]

    def _numeric(self) -> list[bool]:
        """Flag the columns without text, which are aligned to the right."""
        columns = zip(*(self.rows or [self.header]), strict=True)
        return [not any(isinstance(cell, str) and cell for cell in column) for column in columns]

    def _format(self, cell: object) -> str:
        if not isinstance(cell, float):
            return "" if cell is None else str(cell)
        return f"{cell:.0f}" if 10**self.digits <= abs(cell) < 1e12 else f"{cell:.{self.digits}g}"


def _width(text: str) -> int:
    """Give the columns that text takes on a terminal."""
    return (
        len(text)
        if text.isascii()
        else sum(1 + (east_asian_width(x) in "WF") - bool(combining(x)) for x in text)
    )


def _padded(text: str, width: int, numeric: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if numeric else text + space
