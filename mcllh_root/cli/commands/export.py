"""``mcllh export``: write the model as a pyhf workspace, or as a datacard with its histograms."""

from __future__ import annotations

import argparse

from ...errors import held_back_warnings
from .. import common, fitting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_analysis(parser)
    fitting.add_parameter_options(parser)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="NAME.json for a workspace, or NAME.txt for a datacard with NAME.root beside it",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    parser.add_argument(
        "--no-fit", action="store_true", help="do not fit the data to measure the effect of what differs"
    )


def run(arguments: argparse.Namespace) -> int:
    """Write the files, and say how they differ from the model."""
    from ...exporting import export

    with common.executor(arguments) as executor:
        likelihood = fitting.with_parameter_options(common.load(arguments, executor), arguments)
    with held_back_warnings():  # the result says the same
        result = export(
            likelihood, arguments.output, overwrite=arguments.overwrite, compare=not arguments.no_fit
        )
    if arguments.json:
        common.print_json(arguments, result.to_dict())
    else:
        print(result)
    return 0
