"""What all plots share: the libraries, figures, colours and legends."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from importlib import import_module
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from ...errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, FigureBase
    from matplotlib.legend import Legend

Subject = TypeVar("Subject")

# Okabe and Ito's colours, which stay apart under colour blindness.
_METHOD_COLOURS = {
    "poisson": "#8C8C8C",
    "asy": "#E69F00",
    "gen2": "#0072B2",
    "gen2_effective": "#56B4E9",
    "barlow_beeston": "#009E73",
    "barlow_beeston_weighted": "#000000",
    "bin_parameters": "#BD1F01",
    "gen3": "#D55E00",
    "gen1": "#CC79A7",
    "gluesenkamp2018": "#8C564B",
    "bohm_zech": "#9A9A00",
    "chirkin": "#7B3FA0",
}
# Petroff's colours (arXiv:2107.02270), which ATLAS and CMS recommend.
BLUE, RED, GREY, PALE_BLUE = "#3f90da", "#bd1f01", "#94a4a2", "#92dadd"
POINTS: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3.5, "linewidth": 1, "zorder": 5}
_DASHES = ("-", "--", "-.", ":")
_MOST_COLUMNS = 3


def require_libraries() -> None:
    """Refuse to go on without matplotlib and mplhep."""
    for name in ("matplotlib", "mplhep"):
        try:
            import_module(name)
        except ImportError:
            raise InputError(f"plots need {name}: pip install matplotlib mplhep") from None


def require_kind(given: object, kind: type[Subject], source: str) -> Subject:
    """Refuse to draw anything but what `source` gives."""
    if not isinstance(given, kind):
        raise InputError(f"this plot takes the result of {source}, not {type(given).__name__}")
    return given


def checked_count(given: object, name: str) -> int:
    """Refuse an argument that is no whole number of at least 1."""
    if not isinstance(given, Integral) or int(given) < 1:
        raise InputError(f"`{name}` must be a whole number of at least 1, not {given!r:.40}")
    return int(given)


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


def framed(axes: Axes, minor: str = "xy") -> Axes:
    """Turn the ticks inward on all sides, as is usual in particle physics, with small ones along `minor`."""
    from matplotlib.ticker import AutoMinorLocator

    axes.tick_params(which="both", direction="in", top=True, right=True)
    axes.set_axisbelow(False)
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        if name in minor and axis.get_scale() == "linear":
            axis.set_minor_locator(AutoMinorLocator())
    return axes


def plain_logarithms(axis: Axis) -> None:
    """Write a logarithmic axis of few decades with ordinary numbers, and enough of them."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    low, high = sorted(axis.get_view_interval())
    if high < 300 * low and low >= 1e-3 and high <= 1e5:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 8 * low else range(1, 10)))
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def sigma_bands(span: Callable[..., object]) -> None:
    """Shade ±1 and ±2 with `axhspan` or `axvspan`."""
    for sigmas, shade in ((2, "0.94"), (1, "0.86")):
        span(-sigmas, sigmas, color=shade, linewidth=0, zorder=0)


def legend(owner: Axes | FigureBase, entries: Iterable[tuple[str, Any]], **options: Any) -> Legend:
    """Add a legend of labels and handles."""
    labels, handles = zip(*entries, strict=True)
    made = owner.legend(handles, ["-"] * len(labels), frameon=False, fontsize="small", **options)
    for entry, label in zip(made.get_texts(), labels, strict=True):
        entry.set_text(label)  # matplotlib would drop a label that starts with an underscore
    if made.get_title().get_text():
        made.get_title().set_fontsize("small")
    return made


def method_styles(labels: Iterable[str]) -> Mapping[str, dict[str, Any]]:
    """Give each method its colour, and each variant of one its own dashes."""
    styles: dict[str, dict[str, Any]] = {}
    for label in labels:
        colour = _METHOD_COLOURS.get(label.partition(" ")[0], "#4B6B3C")
        taken = sum(style["color"] == colour for style in styles.values())
        styles[label] = {"color": colour, "linestyle": _DASHES[taken % len(_DASHES)]}
    return styles
