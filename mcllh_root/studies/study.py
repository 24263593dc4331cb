"""What every study starts from, and what it gives."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._parallel import ordered_map
from .._tables import Table
from ..errors import AnalysisWarning
from ..model._arrays import Floats
from .experiment import Experiment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Setting = TypeVar("Setting")
Row = dict[str, Any]

_BATCH = 20


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The arguments of `mcllh_root.studies.run`."""

    name: str = ""
    experiment: Experiment = field(default_factory=Experiment)
    sizes: tuple[int, ...]
    toys: int = 500
    seed: int = 0
    executor: Executor | None = None

    def repeat(self, once: Callable[[Setting, int], Any], settings: Sequence[Setting]) -> list[Floats]:
        """Stack ``once(setting, index)`` over the toys' indices, for each setting."""
        batches = [range(first, min(first + _BATCH, self.toys)) for first in range(0, self.toys, _BATCH)]
        tasks = [(setting, batch) for setting in settings for batch in batches]
        # Here too, because batches in threads share the filters, and restore each other's.
        with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
            results = iter(list(ordered_map(partial(_batch, once), tasks, self.executor, self.name)))
        return [np.concatenate(list(islice(results, len(batches)))) for _ in settings]

    def result(self, rows: list[Row], summary: str, draw: Callable[[Figure, Study], None]) -> Study:
        """Wrap up the rows."""
        return Study(self.name, self.experiment, self.toys, self.seed, rows, summary, draw)


@dataclass(frozen=True, repr=False)
class Study:
    """The result of a study: a dict in `rows` for each setting and method, and a `summary` in words."""

    name: str
    experiment: Experiment
    toys: int
    seed: int
    rows: list[Row]
    summary: str
    _draw: Callable[[Figure, Study], None]

    def __repr__(self) -> str:
        return f"{self._table()}\n{self.summary}"

    def _repr_html_(self) -> str:
        return self._table(self.summary)._repr_html_()

    def to_json(self) -> dict[str, Any]:
        """Give the settings and the rows as plain dicts and lists."""
        settings = {"name": self.name, "experiment": asdict(self.experiment), "toys": self.toys}
        return {**settings, "seed": self.seed, "summary": self.summary, "rows": self.rows}

    def plot(self) -> Figure:
        """Draw the study's figure. This needs matplotlib."""
        from .figures import new_figure

        figure = new_figure()
        self._draw(figure, self)
        return figure

    def _table(self, note: str = "") -> Table:
        keys = [key for key, cell in self.rows[0].items() if not isinstance(cell, list | dict)]
        keys = [key for key in keys if not key.endswith("_error")]
        rows = [[_shown(row, key) for key in keys] for row in self.rows]
        title = f"{self.name}: {self.toys} toys a setting, seed {self.seed}. {note}".strip()
        return Table([key.replace("_", " ") for key in keys], rows, title, digits=3)


def _shown(row: Row, key: str) -> object:
    return f"{row[key]:.3f} ± {row[key + '_error']:.3f}" if key + "_error" in row else row[key]


def _batch(once: Callable[[Setting, int], Any], task: tuple[Setting, range]) -> Floats:
    setting, indices = task
    # Tiny simulations draw warnings by design, and the studies measure what these warn of.
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        return np.array([once(setting, index) for index in indices], dtype=np.float64)
