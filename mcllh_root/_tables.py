"""Tables for people, as text on a terminal and as HTML in a notebook or a report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from tabulate import tabulate


@dataclass(frozen=True)
class Table:
    """Rows under a header. Floats show `digits` significant digits, and None shows as a blank."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    digits: int = 5

    def __str__(self) -> str:
        body = self._render("simple")
        return f"{self.title}\n{body}" if self.title else body

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        """Give the table as HTML, with all text escaped."""
        title = f"<p><b>{escape(self.title)}</b></p>" if self.title else ""
        return title + self._render("html")  # tabulate's "html" format escapes every cell

    def _render(self, style: str) -> str:
        rows = [[self._format(cell) for cell in row] for row in self.rows]
        is_text = [
            any(isinstance(cell, str) and cell for cell in column) for column in zip(*self.rows, strict=True)
        ]
        alignment = ["left" if text else "right" for text in is_text] or None
        # Number parsing is off, so that a sample named "1e3" keeps its name.
        return str(tabulate(rows, list(self.header), style, disable_numparse=True, colalign=alignment))

    def _format(self, cell: object) -> str:
        if not isinstance(cell, float):
            return "" if cell is None else str(cell)
        return f"{cell:.0f}" if 10**self.digits <= abs(cell) < 1e12 else f"{cell:.{self.digits}g}"
