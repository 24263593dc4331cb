"""The figures of the studies, drawn from their rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from .study import Row, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = {
    "barlow_beeston_weighted": "black",
    "calibrate": "#CC3311",
    "calibrated": "#0072B2",
    "plain": "#CC3311",
    "as simulated": "#CC3311",
    "true variations": "0.55",
    "poisson": "0.55",
    "asy": "#E69F00",
    "barlow_beeston": "#009E73",
    "gluesenkamp2018": "#8C564B",
    "gen1": "#CC79A7",
    "gen2": "#0072B2",
    "gen2_effective": "#56B4E9",
    "gen3": "#D55E00",
}
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))
_NOMINAL = {"68": 0.6827, "95": 0.95}


def scenario(figure: Figure, study: Study) -> None:
    """Draw the ratio's bias, the coverage and the estimate against the size of the simulation."""
    labels = {
        "ratio_bias": "median bias of √(−2 Δlog L)  [σ]",
        "coverage_68": "coverage at nominal 68%",
        "coverage_95": "coverage at nominal 95%",
        "estimate_bias": "median bias of the estimate",
        "estimate_variance": "variance of the estimate",
    }
    *panels, spare = figure.subplots(2, 3).flat
    for axes, (key, label) in zip(panels, labels.items(), strict=True):
        _against_size(axes, study.rows, key, label)
    for axes, level in zip(panels, (0, *_NOMINAL.values(), 0), strict=False):
        axes.axhline(level, color="black", linewidth=0.7)
    panels[0].set_yscale("symlog", linthresh=1)
    low, high = panels[0].get_ylim()
    ticks = [tick for tick in (-1, -0.5, 0, 0.5, 1, 2, 5, 10, 30) if low <= tick <= high]
    panels[0].set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panels[4].set_yscale("log")
    _legend(spare, panels[0], study)


def treatments(figure: Figure, study: Study) -> None:
    """Draw the coverage and the error against the size of the simulation."""
    figure.set_size_inches(11, 3.4)
    *panels, errors, spare = figure.subplots(1, 4, width_ratios=[3, 3, 3, 2])
    for axes, (level, nominal) in zip(panels, _NOMINAL.items(), strict=True):
        axes.axhline(nominal, color="0.8", linewidth=3)
        _against_size(axes, study.rows, f"coverage_{level}", f"coverage at nominal {level}%")
    _against_size(errors, study.rows, "error", "median error of the signal")
    errors.set_ylim(bottom=0)
    _legend(spare, errors, study)


def fluctuations(figure: Figure, study: Study) -> None:
    """Draw the bands of the scans at each size, then their widths and minima."""
    sizes = _distinct(row["size"] for row in study.rows)
    grid = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    styles = _styles(row["method"] for row in study.rows)
    shown = ("gen1", "gen3, s=1", "gen3, s=3", "gen3, s=10")
    for axes, size in zip(top.subplots(1, len(sizes), squeeze=False)[0], sizes, strict=True):
        bands = {row["method"]: row["band"] for row in study.rows if row["size"] == size}
        lift = 0.0
        for method in reversed(shown):
            norm, low, median, high = (bands[method][key] for key in ("norm", "low", "median", "high"))
            edges = ([x + lift for x in low], [x + lift for x in high])
            axes.fill_between(norm, *edges, color=styles[method]["color"], alpha=0.25, linewidth=0)
            axes.plot(norm, [x + lift for x in median], **styles[method])
            lift += 1.2 * (high[len(high) // 2] - low[len(low) // 2]) + 10
        axes.axvline(1, color="black", linewidth=0.7)
        axes.set(
            xscale="log", xlabel="background norm", title=f"{size} generated events", ylim=(-25, 1.6 * lift)
        )
        axes.set_xticks([0.5, 1, 2], ["0.5", "1", "2"])
        axes.set_xticks([], minor=True)
    top.axes[0].set_ylabel("−2 log L, shifted apart")
    widths, minima, spare = bottom.subplots(1, 3)
    _against_size(widths, study.rows, "band_width", "mean width of the 90% band")
    _against_size(minima, study.rows, "best_norm", "minimum of the mean scan")
    widths.set_ylim(bottom=0)
    minima.axhline(1, color="black", linewidth=0.7)
    _legend(spare, widths, study)


def coverage(figure: Figure, study: Study) -> None:
    """Draw the coverage of each kind of interval, with a column for each kind of setting."""
    rows = [{"method": "calibrate"} | row for row in study.rows]
    rows += [
        row | columns | {"method": method}
        for row in study.rows
        for method, columns in row.get("asymptotic", {}).items()
        if method in _COLOURS
    ]
    kinds, styles = (
        _distinct((x["parameter"], x["simulation"]) for x in rows),
        _styles(x["method"] for x in rows),
    )
    panels = figure.subplots(2, len(kinds), sharex=True, sharey="row")
    for column, kind in zip(panels.T, kinds, strict=True):
        for axes, level in zip(column, ("95", "68"), strict=True):
            axes.axhline(_NOMINAL[level], color="0.8", linewidth=3)
            for method, style in styles.items():
                own = [x for x in rows if (x["parameter"], x["simulation"], x["method"]) == (*kind, method)]
                columns = (
                    [x[key] for x in own] for key in ("size", f"coverage_{level}", f"coverage_{level}_error")
                )
                axes.errorbar(*columns, marker=".", label=method, **style)
            axes.set(xscale="log", ylim=(0, 1.02))
        column[0].set_title(", ".join(kind), fontsize="medium")
    for axes, level in zip(panels[:, 0], ("95", "68"), strict=True):
        axes.set_ylabel(f"coverage at nominal {level}%")
    figure.supxlabel("generated events", fontsize="medium")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )


def _against_size(axes: Axes, rows: list[Row], key: str, label: str) -> None:
    for method, style in _styles(row["method"] for row in rows).items():
        own = [row for row in rows if row["method"] == method]
        axes.plot([row["size"] for row in own], [row[key] for row in own], marker=".", label=method, **style)
    axes.set(xscale="log", xlabel="generated events", ylabel=label)


def _styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Give a colour to each method, and a dash to each of its variants."""
    styles: dict[str, dict[str, Any]] = {}
    for label in _distinct(labels):
        colour = _COLOURS.get(label.partition(",")[0], "black")
        taken = sum(style["color"] == colour for style in styles.values())
        width = 3.2 if label.startswith("barlow_beeston_weighted") else 1.3  # barlow_beeston may lie on top
        styles[label] = {"color": colour, "linestyle": _DASHES[taken], "linewidth": width}
    return styles


def _legend(spare: Axes, source: Axes, study: Study) -> None:
    title = f"{study.name}, {study.toys} toys"
    spare.legend(
        *source.get_legend_handles_labels(), loc="center", frameon=False, title=title, handlelength=4
    )
    spare.set_axis_off()


def _distinct(items: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(items))
