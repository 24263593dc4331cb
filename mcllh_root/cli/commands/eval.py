"""``mcllh eval``: the log-likelihood at given parameters, bin by bin."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .. import common

if TYPE_CHECKING:
    from ..._tables import Table
    from ...model.likelihood import Likelihood

MOST_ROWS, MOST_PARAMETERS = 60, 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_analysis(parser)
    common.add_set(parser, "set a parameter, such as mu=1.2; the others take their start values")


def run(arguments: argparse.Namespace) -> int:
    """Print the value and the bins."""
    values = common.parameter_values(arguments)
    with common.executor(arguments) as executor:
        llh = common.load(arguments, executor)
    if arguments.json:
        common.print_json(arguments, evaluate(llh, values))
    else:
        print(summary(llh, values))
    return 0


def evaluate(llh: Likelihood, given: Mapping[str, float]) -> dict[str, Any]:
    """Give what ``--json`` prints."""
    logl = llh.logl(**given)
    values = {name: given.get(name, parameter.start) for name, parameter in llh.parameters.items()}
    return {
        "logl": logl,
        "method": common.method_json(llh.method),
        "parameters": values,
        "regions": {name: _bins(region, values) for name, region in llh.regions.items()},
    }


def summary(llh: Likelihood, given: Mapping[str, float]) -> str:
    """Give a table for each region, and the total."""
    result = evaluate(llh, given)
    blocks = [str(_table(name, llh.regions[name], bins)) for name, bins in result["regions"].items()]
    lines = [f"method      {common.method_text(llh.method)}"]
    values = result["parameters"]
    shown = [name for name in values if len(values) <= MOST_PARAMETERS or name in given or name == llh.poi]
    if values:
        words = [f"{name} = {values[name]:g}" for name in shown]
        words += [f"{len(values) - len(shown)} more at their start"] * (len(shown) < len(values))
        lines.append(f"parameters  {', '.join(words)}")
    constrained = any(parameter.constraint for parameter in llh.parameters.values())
    lines.append(f"log L       {result['logl']:.12g}{' (with constraints)' * constrained}")
    if not llh.method.probabilistic:
        lines.append("This method is not a probability of the data: only differences of log L mean anything.")
    return "\n\n".join([*blocks, "\n".join(lines)])


def _bins(region: Likelihood, all_values: Mapping[str, float]) -> dict[str, Any]:
    import numpy as np

    from ...histograms.counts import is_asimov

    values = {name: all_values[name] for name in region.parameters}
    yields = region.yields(**values)
    logl_bins = region.logl_bins(**values)
    assert region.binning is not None
    return {
        "logl": float(np.sum(logl_bins)),
        "edges": region.binning.edges,
        "data": region.data,
        "asimov": region.asimov_values is not None or is_asimov(region.data),
        "simulation": sum(each.sumw for each in yields.values()),
        "simulation_error": np.sqrt(sum(each.sumw2 for each in yields.values())),
        "expected": sum(each.mean for each in yields.values()),
        "samples": {name: each.sumw for name, each in yields.items()},
        "logl_bins": logl_bins,
        "mask": region.mask,
        "left_out": region.left_out,
    }


def _table(name: str, region: Likelihood, bins: Mapping[str, Any]) -> Table:
    import numpy as np

    from ..._tables import Table

    binning = region.binning
    assert binning is not None
    keep, left_out = bins["mask"].ravel(), bins["left_out"].ravel()
    shown = range(min(binning.size, MOST_ROWS))

    def column(key: str, decimals: int, power: int = 1) -> list[object]:
        values = bins[key].ravel()
        total = np.sum(values[keep] ** power) ** (1 / power)
        # A mask often blinds a signal region, so the table does not give its data away.
        return [*(_Number(values[i], decimals) if keep[i] else None for i in shown), _Number(total, decimals)]

    columns: dict[str, list[object]] = {
        "bin": [*map(binning.describe, shown), "total"],
        "data": column("data", 2 if bins["asimov"] else 0),
        "simulation": column("simulation", 2),
        "±": column("simulation_error", 2, power=2),
        "with priors": column("expected", 2),
        "log L": column("logl_bins", 4),
        "note": [*("left out" if left_out[i] else "" if keep[i] else "masked" for i in shown), ""],
    }
    if np.allclose(bins["expected"], bins["simulation"], rtol=1e-9, atol=0):
        del columns["with priors"]
    if not any(columns["note"]):
        del columns["note"]
    notes = [label for label in binning.labels if label]
    notes += ["Asimov data"] * bins["asimov"]
    notes += [f"the first {MOST_ROWS} of {binning.size} bins; --json has all"] * (binning.size > MOST_ROWS)
    title = f"Region {name} ({', '.join(notes)})" if notes else f"Region {name}"
    return Table(list(columns), list(zip(*columns.values(), strict=True)), title)


class _Number:
    """A number with fixed decimals, so that a column lines up, unless those would hide it."""

    def __init__(self, value: float, decimals: int) -> None:
        hidden = 0 < abs(value) < 10.0**-decimals
        self.text = f"{value:.1e}" if hidden else f"{value + 0.0:.{decimals}f}"

    def __str__(self) -> str:
        return self.text
