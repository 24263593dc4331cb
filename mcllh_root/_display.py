"""How every result shows itself. It holds numbers, and `mcllh_root.report` lays them out."""

from __future__ import annotations

from importlib import import_module


class Displayed:
    """Gives a result its text, and its HTML in Jupyter.

    The report package imports the results, so it is looked up by name, when one is first shown.
    """

    def __repr__(self) -> str:
        return str(import_module("mcllh_root.report.render").as_text(self))

    def _repr_html_(self) -> str:
        return str(import_module("mcllh_root.report.render").as_html(self))
