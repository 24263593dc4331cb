"""``mcllh example``: write a small analysis with its ROOT files, and run it."""

from __future__ import annotations

import argparse
import os
import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import listing

if TYPE_CHECKING:
    from ..inference.diagnosis import Diagnosis


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    parser.add_argument("directory", type=Path, metavar="DIR", help="where to write; nothing is overwritten")


def run(arguments: argparse.Namespace) -> int:
    """Write the files, and then evaluate, fit and diagnose the analysis."""
    from ..config.api import load
    from ..inference.diagnosis import diagnose
    from ..inference.fit.result import fit
    from .eval import summary
    from .example_files import write_example

    directory = arguments.directory
    written = write_example(directory)
    print(
        f"Wrote {listing(written)} in {directory}." if written else f"The example is already in {directory}."
    )
    analysis = directory / "analysis.yaml"
    quoted = shlex.quote(str(analysis))

    llh = load(analysis)
    print(f"\n== The likelihood in each bin (mcllh eval {quoted})\n\n{summary(llh, {})}")
    result = fit(llh)
    print(f"\n== The fit (mcllh fit {quoted})\n\n{result}")
    diagnosis = diagnose(llh)
    print(f"\n== Is there enough simulation? (mcllh diagnose {quoted})\n\n{diagnosis}")
    print(f"\n{_draw(diagnosis, directory / 'diagnosis.png')}")
    return int(not (result.valid and diagnosis.valid))


def _draw(diagnosis: Diagnosis, picture: Path) -> str:
    if os.path.lexists(picture):
        return f"{picture} exists, and was not drawn again."
    if not (find_spec("matplotlib") and find_spec("mplhep")):
        return "For a picture of this, run it again with mcllh-root[plot]: pip install matplotlib mplhep"
    from ..plots import overview
    from .fitting import draw

    draw(overview, diagnosis, picture)
    return f"The picture of this is {picture}."
