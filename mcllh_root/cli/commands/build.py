"""``mcllh build``: read the ntuples once, and save the templates."""

from __future__ import annotations

import argparse
from pathlib import Path

from .. import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_analysis(parser, method=False)
    parser.add_argument(
        "-o",
        "--output",
        default="templates.root",
        metavar="FILE",
        help="where to write (default: %(default)s)",
    )
    parser.add_argument(
        "--no-events",
        action="store_true",
        help="leave out single events, except of reweighted samples; per-event methods then refuse the file",
    )


def run(arguments: argparse.Namespace) -> int:
    """Write the file, and say how large it is."""
    from ...config.api import build

    with common.executor(arguments) as executor:
        build(
            **common.reading(arguments),
            output=arguments.output,
            keep_events=not arguments.no_events,
            executor=executor,
        )
    size = Path(arguments.output).expanduser().stat().st_size
    if arguments.json:
        common.print_json(arguments, {"output": arguments.output, "bytes": size})
    else:
        print(f"Wrote {arguments.output} ({size:,} bytes). Every command takes it in place of the analysis.")
    return 0
