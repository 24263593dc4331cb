"""``mcllh example``: write a small analysis with its ROOT files, and run it."""

from __future__ import annotations

import argparse
import os
import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import listing

if TYPE_CHECKING:
    from ...inference.diagnosis import Diagnosis


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    parser.add_argument("directory", type=Path, metavar="DIR", help="where to write; nothing is overwritten")


def run(arguments: argparse.Namespace) -> int:
    """Write the files, diagnose the analysis, and say on one screen what came out and what to try next."""
    from ...config.api import load
    from ...inference.diagnosis import diagnose
    from ...report.blocks import text
    from ...report.diagnosis import conclusion
    from ..example_files import write_example

    directory = arguments.directory
    written = write_example(directory)
    llh = load(directory / "analysis.yaml")
    diagnosis = diagnose(llh)
    fakes = llh.datasets["fakes"]
    opening = [
        f"Wrote {listing(written)} in {directory}." if written else f"The example is already in {directory}.",
        f"Fitted: the strength mu of a peak at 125 GeV, truly 1, to {llh.data.sum():.0f} events in "
        f"{llh.data.size} bins. The background top is well simulated. The background fakes has only "
        f"{fakes.count.sum():.0f} simulated events, for {fakes.sumw.sum():.0f} in the data.",
    ]
    print(text([*opening, *conclusion(diagnosis), _draw(diagnosis, directory / "diagnosis.png")]))
    analysis, card = (shlex.quote(str(directory / name)) for name in ("analysis.yaml", "card.txt"))
    commands = {
        f"mcllh fit {analysis}": "the parameters, with their intervals",
        f"mcllh toys {analysis} --discovery": "check the significance with toys",
        f"mcllh diagnose {card} --tables": "the same as a datacard, with the evidence",
    }
    width = max(map(len, commands))
    print("\nNext:", *(f"  {x:{width}}  # {purpose}" for x, purpose in commands.items()), sep="\n")
    return int(not diagnosis.valid)


def _draw(diagnosis: Diagnosis, picture: Path) -> str:
    if os.path.lexists(picture):
        return f"{picture} exists, and was not drawn again."
    if not (find_spec("matplotlib") and find_spec("mplhep")):
        return "For a picture of this, run it again with mcllh-root[plot]: pip install matplotlib mplhep"
    from ...plots import overview
    from ..fitting import draw

    draw(overview, diagnosis, picture)
    return f"The picture of this is {picture}."
