"""How a panel of stacked samples and its ratio are drawn."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.description.parameters import as_number
from .canvas import POINTS, RED, framed, grid_of, legend
from .layers import Groups, Layer, layers_of
from .panels import Panel
from .predicted import Predicted, data_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

Entries = dict[tuple[int, int], tuple[str, Any]]  # a legend's labels and handles, by their place in it

_BAND: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "0.15",
    "hatch": "////",
    "linewidth": 0,
    "fill": True,
}
_UNSIMULATED: dict[str, Any] = _BAND | {"edgecolor": "0.55", "hatch": "\\\\\\\\"}
_ONE_SIDE = 0.158655  # outside a central 68.27%
_LEGEND_WIDTH = 2.2
_VISIBLE = 0.04  # of a panel's height
_USUAL_RATIO = 2.5  # as far as error bars and bins of under one event may stretch the ratio's axis


class _Bins(NamedTuple):
    """The sums in a panel's drawn bins. `upward` is the `error` with one event that was not simulated."""

    data: Floats
    data_errors: Floats
    total: Floats
    error: Floats
    upward: Floats
    log: bool

    @property
    def highest(self) -> Floats:
        band = self.total + np.minimum(self.upward, 1 + 2 * self.total)
        return np.asarray(np.fmax(self.data + self.data_errors[1], band))


def stack_size(panels: Sequence[Panel]) -> tuple[float, float]:
    """Give the inches that the panels and their legend need."""
    rows, columns = grid_of(len(panels))
    names = max((panel.axis.names for panel in panels), key=len)
    width = max(5.6 if len(panels) == 1 else 4.2, min(1.5 + 0.28 * len(names), 18 / columns))
    slanted = max(panel.axis.slanted_height for panel in panels)
    return width * columns + _LEGEND_WIDTH, ((5.2 if len(panels) == 1 else 4.4) + slanted) * rows


class StackPainter:
    """Draws panels of one prediction. Its options are those of `stack`."""

    def __init__(
        self,
        predicted: Predicted,
        *,
        log: bool | None = None,
        groups: Groups | None = None,
        overlay: float | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self.predicted, self.labels, self._log = predicted, labels or {}, log
        self._layers = layers_of(predicted.samples, predicted.signal, groups, self.labels)
        self._overlay = overlay if isinstance(overlay, bool | None) else as_number(overlay, "`overlay`")
        if not 0 <= (self._overlay or 0) < math.inf:
            raise InputError(f"`overlay` must be a factor of at least 0, not {overlay!r}")
        if self._overlay and not predicted.signal:
            raise InputError("there is no signal to overlay: no sample's norm has a parameter of interest")

    def draw(
        self,
        figure: FigureBase,
        panels: Sequence[Panel],
        *,
        per_width: bool = False,
        among: Sequence[Panel] = (),
        legend_above: bool = False,
    ) -> None:
        """Draw panels in a grid, and one legend. The signal is scaled to suit all that they are `among`."""
        sums, overlay = [self._bins(panel) for panel in panels], self._signal_line(among or panels)
        rows, columns = grid_of(len(panels))
        cells = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows, hspace=0, wspace=0.04)
        entries: Entries = {}
        for i, (panel, bins) in enumerate(zip(panels, sums, strict=True)):
            row, column = divmod(i, columns)
            top = figure.add_subplot(cells[2 * row, column])
            ratio = figure.add_subplot(cells[2 * row + 1, column], sharex=top)
            entries |= self._counts(top, panel, bins, overlay, per_width)
            _ratio(ratio, panel, bins)
            for axes in (top, ratio):
                entries |= _shade_masked(axes, panel)
                framed(axes, minor="y")
            panel.axis.apply(ratio)
            top.tick_params(which="both", labelbottom=False)
            top.set_title(panel.title, loc="left", fontsize="medium", y=1.0)
        figure.align_ylabels()
        ordered = [entries[place] for place in sorted(entries)]
        stage = self.predicted.stage
        if legend_above:
            title = textwrap.fill(stage.replace("BY\n", "BY ").replace("\n", ", "), 100)
            legend(figure, ordered, loc="outside upper center", title=title, ncols=4)
        else:
            legend(figure, ordered, loc="outside right upper", title=stage, alignment="left")

    def _bins(self, panel: Panel) -> _Bins:
        data, total, log = panel.sum(self.predicted.data), panel.sum(self.predicted.total), self._log
        if log is None:
            least = max(total[total > 0].min(initial=math.inf), 0.5)
            sensitivity = panel.sum(self.predicted.nominal_signal[1]) / np.sqrt(1 + np.abs(total))
            in_tail = sensitivity.max() > 0 and total.max() > 15 * max(total[sensitivity.argmax()], 0.5)
            log = bool(total.max() > 100 * least or in_tail)
        error = self.predicted.errors(panel)
        upward = np.hypot(error, self.predicted.unsimulated(panel))
        # In a well-filled bin it is a sliver, and not worth a line in the legend.
        seen = upward - error > 0.2 * np.fmax(error, np.sqrt(np.abs(total)))
        return _Bins(data, _data_errors(data), total, error, upward if seen.any() else error, log)

    def _signal_line(self, panels: Sequence[Panel]) -> tuple[str, Floats] | None:
        """Give the label and the flat yields of the overlaid signal, if there is to be one."""
        predicted, factor = self.predicted, self._overlay
        if factor == 0 or not predicted.signal:
            return None
        at, nominal = predicted.nominal_signal
        if factor is None:
            stacked = np.sum([predicted.samples[name] for name in predicted.signal], axis=0)
            pairs = [(panel, self._bins(panel)) for panel in panels]
            if any(_visible(panel.sum(stacked), bins) for panel, bins in pairs):
                return None
            factor = _enlargement([(panel.sum(nominal), bins) for panel, bins in pairs])
            if not factor:
                return None
        layers = [layer for layer in self._layers if layer.is_signal]
        name = layers[0].label if len(layers) == 1 and len(layers[0].samples) == 1 else "Signal"
        label = f"{name}\n({at})" + f" × {factor:g}" * (factor != 1)
        return label, factor * nominal

    def _counts(
        self, axes: Axes, panel: Panel, bins: _Bins, overlay: tuple[str, Floats] | None, per_width: bool
    ) -> Entries:
        axis, predicted = panel.axis, self.predicted
        edges, widths = axis.edges, axis.widths if per_width and axis.widths is not None else 1.0
        entries = _layers(axes, panel, self._layers, widths)
        highest, lowest = bins.highest, np.fmin(np.where(bins.data > 0, bins.data, math.nan), bins.total)
        if not panel.masked.all():
            points = axes.errorbar(axis.centres, bins.data / widths, bins.data_errors / widths, **POINTS)
            entries[0, 0] = data_label(predicted.llh.asimov_values), points
        reach = np.minimum(bins.error, 1e3 * (1 + highest.max()))  # an unknown error fills the panel
        band = axes.stairs(
            (bins.total + reach) / widths, edges, baseline=np.maximum(bins.total - reach, 0) / widths, **_BAND
        )
        entries[3, 0] = "Simulation's error alone" if predicted.failed else "Uncertainty", band
        if (bins.upward > bins.error).any():
            ends = (
                bins.total + np.maximum(bins.upward * (bins.upward > bins.error), reach),
                bins.total + reach,
            )
            room = axes.stairs(ends[0] / widths, edges, baseline=ends[1] / widths, **_UNSIMULATED)
            entries[3, 2] = "Allowance for events\nthat were not simulated", room
        mean = panel.sum(predicted.with_priors)
        if (np.abs(mean - bins.total) > 0.1 * np.sqrt(np.abs(bins.total))).any():
            entries[3, 1] = (
                "Mean with the priors",
                _line(axes, edges, mean / widths, color="black", linestyle=":"),
            )
            highest = np.fmax(highest, mean)
        faintest = 0.01 * highest.max() if self._overlay is None and not bins.log else 0.0
        if overlay and (signal := panel.sum(overlay[1])).max() > faintest:
            entries[2, 0] = overlay[0], _line(axes, edges, signal / widths, color=RED, linestyle="--")
            highest = np.fmax(highest, signal)
        top = float((highest / widths).max()) or 1.0
        if bins.log:
            # A tenth of the emptiest bin, but nothing far below one event unless all is.
            floors = np.maximum(0.1 * lowest, min(0.05, 1e-3 * highest.max())) / widths
            bottom = float(floors[lowest > 0].min(initial=top / 30))
            axes.set(yscale="log", ylim=(bottom, top * (top / bottom) ** 0.07))
        else:
            axes.set_ylim(0, 1.12 * top)
            axes.ticklabel_format(axis="y", style="plain")
        axes.set_ylabel(_events_label(panel, per_width), loc="top")
        return entries


def _layers(axes: Axes, panel: Panel, layers: Sequence[Layer], widths: Floats | float) -> Entries:
    """Stack what the samples add, and outline what any subtracts from the top of that."""
    import mplhep
    from matplotlib.patches import Patch

    edges, entries = panel.axis.edges, dict[tuple[int, int], tuple[str, Any]]()
    heights = {i: x for i, layer in enumerate(layers) if (x := panel.sum(layer.yields) / widths).any()}
    added = {i: np.maximum(x, 0.0) for i, x in heights.items() if (x > 0).any()}
    if added:
        colours = [layers[i].colour for i in added]
        options = {"histtype": "fill", "flow": "none", "yerr": False, "linewidth": 0, "binticks": False}
        mplhep.histplot(list(added.values()), edges, stack=len(added) > 1, color=colours, ax=axes, **options)
        entries |= {(1, -2 * i): (layers[i].label, Patch(color=layers[i].colour)) for i in added}
    top = sum(added.values(), np.zeros(len(edges) - 1))
    for i, height in heights.items():
        if (height < 0).any():
            below = top + np.minimum(height, 0.0)
            look: dict[str, Any] = {"facecolor": "white", "edgecolor": layers[i].colour, "linewidth": 0.8}
            axes.stairs(top, edges, baseline=below, fill=True, **look)
            entries[1, 1 - 2 * i] = f"{layers[i].label}\n(negative)", Patch(**look)
            top = below
    return entries


def _line(axes: Axes, edges: Floats, heights: Floats, **look: Any) -> Any:
    """Draw steps that show on any colour."""
    from matplotlib.patheffects import withStroke

    look |= {"linewidth": 1.5, "zorder": 4, "path_effects": [withStroke(linewidth=2.6, foreground="white")]}
    return axes.step(edges, np.append(heights, heights[-1]), where="post", **look)[0]


def _visible(signal: Floats, bins: _Bins) -> bool:
    """Tell whether a layer on top of the stack is thick enough to be seen."""
    return bool((signal > (8 * _VISIBLE * bins.total if bins.log else _VISIBLE * bins.highest.max())).any())


def _enlargement(panels: Sequence[tuple[Floats, _Bins]]) -> float:
    """Give a round factor with which the signal shows well in some panel, and outgrows none."""
    factors = []
    for signal, bins in panels:
        if signal.max() > 0:
            room = 0.6 * bins.highest.max() / signal.max()
            # A logarithmic axis shows it as it is, if it reaches into the range.
            least = max(bins.total[bins.total > 0].min(initial=math.inf), 0.5)
            factors.append(min(room, 2 * least / signal.max()) if bins.log else room)
    if not factors:
        return 0.0
    factor = min(factors) if min(factors) >= 5 else 1.0
    decade = 10.0 ** math.floor(math.log10(factor))
    return max(step * decade for step in (1, 2, 5) if step * decade <= factor * (1 + 1e-9))


def _events_label(panel: Panel, per_width: bool) -> str:
    widths, unit = panel.axis.widths, panel.axis.unit
    if widths is None:
        return "Events"
    if per_width:
        return f"Events / {unit or 'unit'}"
    equal = np.allclose(widths, widths[0], rtol=1e-4, atol=0)
    return f"Events / {widths[0]:.3g} {unit}" if equal and unit else "Events / bin"


def _data_errors(counts: Floats) -> Floats:
    """Give the distances to the ends of Garwood's 68% intervals."""
    from scipy.special import gammaincinv

    low = np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-300), _ONE_SIDE), 0.0)
    return np.array([counts - low, gammaincinv(counts + 1, 1 - _ONE_SIDE) - counts])


def _ratio(axes: Axes, panel: Panel, bins: _Bins) -> None:
    from matplotlib.ticker import MaxNLocator

    total, centres = np.where(bins.total > 0, bins.total, math.nan), panel.axis.centres
    ratio, errors = bins.data / total, bins.data_errors / total
    band = np.minimum(np.nan_to_num(bins.error / total), 1e3)
    upward = np.minimum(np.nan_to_num(bins.upward / total), 1e3)
    low = max(np.nanmin([*(ratio - errors[0]), *(1 - band)]), 0.0)
    high = np.nanmax([*(ratio + errors[1]), *(1 + upward)])
    telling = total >= min(1.0, bins.total.max())
    high = min(high, np.nanmax([_USUAL_RATIO, *(1.15 * ratio[telling])]))
    margin = 0.12 * (high - low) or 0.1
    axes.stairs(1 + band, panel.axis.edges, baseline=np.maximum(1 - band, 0), **_BAND)
    if (upward > band).any():
        axes.stairs(1 + upward, panel.axis.edges, baseline=1 + band, **_UNSIMULATED)
    axes.axhline(1, color="0.4", linewidth=0.8)
    axes.errorbar(centres, ratio, errors, **POINTS)
    beyond = (ratio > high + margin) | ((bins.data > 0) & np.isnan(total))
    axes.plot(
        centres[beyond], np.full(beyond.sum(), high), "k^", markersize=5, markerfacecolor="white", zorder=6
    )
    axes.set(ylim=(low - margin, high + margin), ylabel="Data / pred.")
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=2))
    axes.ticklabel_format(axis="y", useOffset=False)


def _shade_masked(axes: Axes, panel: Panel) -> Entries:
    ends = panel.axis.edges[np.flatnonzero(np.diff(panel.masked, prepend=False, append=False))]
    spans = [axes.axvspan(*pair, color="0.92", linewidth=0, zorder=0) for pair in ends.reshape(-1, 2)]
    return {(4, 0): ("Masked", spans[0])} if spans else {}
