"""What all plots share: the libraries, figures, colours, users' text, and the axis of a region's bins."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ...errors import InputError
from ...model._arrays import Floats
from ...model.likelihood import Likelihood

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase
    from matplotlib.legend import Legend

Subject = TypeVar("Subject")

# Okabe and Ito's colours, which stay apart under colour blindness.
_METHOD_COLOURS = {
    "poisson": "#555555",
    "asy": "#E69F00",
    "gen2": "#0072B2",
    "gen2_effective": "#56B4E9",
    "barlow_beeston": "#009E73",
    "gen3": "#D55E00",
    "gen1": "#CC79A7",
    "gluesenkamp2018": "#8C564B",
    "bohm_zech": "#9A9A00",
    "chirkin": "#7B3FA0",
}
_DASHES = ("-", "--", "-.", ":")
_MOST_COLUMNS = 3


def require_libraries() -> None:
    """Refuse to go on without matplotlib and mplhep."""
    for name in ("matplotlib", "mplhep"):
        try:
            import_module(name)
        except ImportError:
            raise InputError(f"plots need {name}: pip install 'mcllh-root[plot]'") from None


def require_kind(given: object, kind: type[Subject], source: str) -> Subject:
    """Refuse to draw anything but what `source` gives."""
    if not isinstance(given, kind):
        raise InputError(f"this plot takes the result of {source}, not {type(given).__name__}")
    return given


def detached_figure() -> Figure:
    """Make a figure that no window and no global state holds."""
    require_libraries()
    from matplotlib.figure import Figure

    return Figure()


def prepared(figure: Figure | None, width: float, height: float) -> Figure:
    """Size the figure in inches, or make one of pyplot's."""
    require_libraries()
    if figure is None:
        figure = import_module("matplotlib.pyplot").figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def grid_of(panels: int) -> tuple[int, int]:
    """Give the rows and columns for this many panels."""
    columns = 2 if panels == 4 else min(panels, _MOST_COLUMNS)
    return math.ceil(panels / columns), columns


def split(figure: FigureBase, panels: int) -> list[FigureBase]:
    """Give a part of the figure for each panel."""
    return list(figure.subfigures(*grid_of(panels), squeeze=False).flat)[:panels]


def text(name: object, longest: int = 40) -> str:
    """Make a user's name safe from mathtext, and short enough to leave room for the plot."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(shown) > longest:
        shown = f"{shown[: longest // 2]}…{shown[1 - longest // 2 :]}"
    return shown.replace("$", r"\$")


def legend(owner: Axes | FigureBase, entries: Iterable[tuple[str, Any]], **options: Any) -> Legend:
    """Add a legend of labels and handles."""
    labels, handles = zip(*entries, strict=True)
    made = owner.legend(handles, ["-"] * len(labels), frameon=False, fontsize="small", **options)
    for entry, label in zip(made.get_texts(), labels, strict=True):
        entry.set_text(label)  # matplotlib would drop a label that starts with an underscore
    return made


def method_styles(labels: Iterable[str]) -> Mapping[str, dict[str, Any]]:
    """Give each method its colour, and each variant of one its own dashes."""
    styles: dict[str, dict[str, Any]] = {}
    for label in labels:
        colour = _METHOD_COLOURS.get(label.partition(" ")[0], "black")
        taken = sum(style["color"] == colour for style in styles.values())
        styles[label] = {"color": colour, "linestyle": _DASHES[taken % len(_DASHES)]}
    return styles


def bin_axis(axes: Axes, region: Likelihood) -> Floats:
    """Label the horizontal axis, and give the edges along it: the region's own, or else flat bin numbers."""
    binning, size = region.binning, region.data.size
    edges, label = np.arange(size + 1) - 0.5, "bin"
    if binning is not None and binning.ndim == 1 and binning.categories[0]:
        axes.set_xticks(range(size), [text(name) for name in binning.categories[0]], rotation=30, ha="right")
        label = binning.labels[0]
    elif binning is not None and binning.ndim == 1 and np.isfinite(binning.edges[0]).all():
        edges, label = binning.edges[0], binning.labels[0]
        widths = np.diff(edges)
        if edges[0] > 0 and edges[-1] > 20 * edges[0] and widths[-1] > 10 * widths[0]:
            axes.set_xscale("log")
        elif widths.min() < 0.01 * widths.sum() and widths.max() > 10 * widths.min():
            # The narrow bins could not be seen, so all are drawn equally wide.
            ticks = np.arange(0, size + 1, math.ceil(size / 7))
            axes.set_xticks(ticks - 0.5, [f"{x:g}" for x in edges[ticks]])
            edges, label = np.arange(size + 1) - 0.5, f"{label or 'bin edges'} (equal spacing)"
    else:
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlim=(edges[0], edges[-1]), xlabel=text(label, longest=70))
    return np.asarray(edges, dtype=np.float64)


def region_title(axes: Axes, name: str, regions: int) -> None:
    """Name the region, unless it is the only one and has the default name."""
    if regions > 1 or name != "main":
        axes.set_title(text(name), loc="left", fontsize="medium")
