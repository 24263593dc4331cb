"""``mcllh impacts``: the parameters, ranked by how far they move the parameter of interest."""

from __future__ import annotations

import argparse
from functools import partial

from ...errors import InputError
from .. import after_fit, common, fitting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    after_fit.add_arguments(parser, parameter=True)
    parser.add_argument(
        "--quick", action="store_true", help="take them from the covariance, with no more fits"
    )
    parser.add_argument(
        "--prefit", action="store_true", help="add the impacts of the constraints' own widths"
    )
    parser.add_argument("--top", type=int, default=20, metavar="N", help="how many to show (default: 20)")
    fitting.add_plot(parser, "draw the ranking")


def run(arguments: argparse.Namespace) -> int:
    """Fit, and print the ranking."""
    from ...inference.minimise.profile import FitError
    from ...report.postfit import impact_blocks

    if arguments.top < 1:
        raise InputError(f"--top must be at least 1, not {arguments.top}")
    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        llh = after_fit.load(arguments, executor)
        options = {"quick": arguments.quick, "prefit": arguments.prefit, "executor": executor}
        names = after_fit.parameters(llh, arguments)
        try:
            _, found = after_fit.fitted(llh, names, lambda fit: fit.impacts(names, **options))
        except FitError as error:
            return fitting.failed(arguments, error)
    after_fit.show_each(arguments, llh, found, partial(impact_blocks, top=arguments.top))
    if arguments.plot:
        from ... import plots

        fitting.draw_each(partial(plots.ranking, top=arguments.top), found.values(), arguments.plot)
    return int(not all(impacts.valid for impacts in found.values()))
