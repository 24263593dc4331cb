"""``mcllh example``: write a small analysis with its ROOT files, and run it."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..errors import listing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    parser.add_argument("directory", type=Path, metavar="DIR", help="where to write; nothing is overwritten")


def run(arguments: argparse.Namespace) -> int:
    """Write the files and evaluate the analysis."""
    from ..config.api import load
    from .eval import summary
    from .example_files import FILES, write_example

    directory = arguments.directory
    written = write_example(directory)
    print(f"Wrote {listing(FILES)} in {directory}." if written else f"The example is already in {directory}.")
    llh = load(directory / "analysis.yaml", keep_events=True)
    print(f"\n{summary(llh, {})}")
    return 0
