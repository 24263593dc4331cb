"""How every result shows itself. It holds numbers, and `mcllh_root.report` lays them out."""

from __future__ import annotations

import os
from importlib import import_module
from typing import Any


def words(module: str) -> Any:
    """Look up a module of the report package, for a result that has words among its attributes."""
    return import_module(f"mcllh_root.report.{module}")


class Displayed:
    """Gives a result its text, and its HTML in Jupyter.

    The report package imports the results, so it is looked up by name, when one is first shown.
    """

    def __repr__(self) -> str:
        return str(words("render").as_text(self))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the result's table with all its rows and digits.

        Parameters
        ----------
        path
            The file. A name that a spreadsheet would take for a formula or a number gets an apostrophe.
        """
        spreadsheet = words("spreadsheet")
        spreadsheet.write_csv(spreadsheet.rows(self), path)

    def _repr_html_(self) -> str:
        return str(words("render").as_html(self))
