"""What every study starts from, and what it gives."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from .._arrays import Floats
from .._display import Displayed
from .._parallel import ordered_map
from .._tables import Table
from ..errors import AnalysisWarning, InputError
from ..report.blocks import Block, blocks
from .design import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Setting = TypeVar("Setting")
Toy = TypeVar("Toy", bound=Design)
Row = dict[str, Any]

_BATCH = 20


@dataclass(frozen=True, kw_only=True)
class Campaign(Generic[Toy]):
    """The arguments of `mcllh_root.studies.run`."""

    name: str = ""
    experiment: Toy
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
class Study(Displayed):
    """The result of a study.

    Attributes
    ----------
    name, experiment, toys, seed
        What was run.
    rows
        A dict of numbers for each setting and method.
    summary
        What they mean, in words.
    """

    name: str
    experiment: Design
    toys: int
    seed: int
    rows: list[Row]
    summary: str
    _draw: Callable[[Figure, Study], None]

    def to_dict(self) -> dict[str, Any]:
        """Give the settings and the rows as plain dicts and lists. `to_json` is another name for this."""
        settings = {"name": self.name, "experiment": asdict(self.experiment), "toys": self.toys}
        return {**settings, "seed": self.seed, "summary": self.summary, "rows": self.rows}

    to_json = to_dict

    def plot(self) -> Figure:
        """Draw the study's figure. This needs matplotlib."""
        figure = new_figure()
        self._draw(figure, self)
        return figure


def new_figure() -> Figure:
    """Make a figure that no window or global state holds."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("figures need matplotlib: pip install matplotlib mplhep") from None
    return Figure(figsize=(11, 6.2), dpi=90, layout="constrained")


@blocks.register
def study_blocks(study: Study) -> Iterator[Block]:
    """Give the rows' plain numbers, each with its error, and the summary."""
    keys = [key for key, cell in study.rows[0].items() if not isinstance(cell, list | dict)]
    keys = [key for key in keys if not key.endswith("_error")]
    rows = [[_shown(row, key) for key in keys] for row in study.rows]
    title = f"{study.name}: {study.toys} toys a setting, seed {study.seed}."
    yield Table([key.replace("_", " ") for key in keys], rows, title, digits=3)
    yield study.summary


def _shown(row: Row, key: str) -> object:
    return f"{row[key]:.3f} ± {row[key + '_error']:.3f}" if key + "_error" in row else row[key]


def _batch(once: Callable[[Setting, int], Any], task: tuple[Setting, range]) -> Floats:
    setting, indices = task
    # Tiny simulations draw warnings by design, and the studies measure what these warn of.
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        return np.array([once(setting, index) for index in indices], dtype=np.float64)
