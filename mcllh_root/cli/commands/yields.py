"""``mcllh yields``: what each sample expects in each region, after or before the fit."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from .. import after_fit, common, fitting

if TYPE_CHECKING:
    from ...inference.fit.result import FitResult
    from ...model.likelihood import Likelihood


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    after_fit.add_arguments(parser)
    parser.add_argument(
        "--prefit", action="store_true", help="at the start values with the constraints' errors, with no fit"
    )
    parser.add_argument("--all", action="store_true", help="show every sample of every region")
    fitting.add_stack_options(parser, "draw the data over the samples, with the band of their error")


def run(arguments: argparse.Namespace) -> int:
    """Print the yields."""
    from ...inference.fit.predictions import prefit_yields
    from ...inference.minimise.profile import FitError
    from ...report.postfit import yield_blocks

    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        llh = after_fit.load(arguments, executor)
    drawn: FitResult | Likelihood
    if arguments.prefit:
        drawn, yields = llh, prefit_yields(llh.core)
    else:
        try:
            drawn, yields = after_fit.fitted(llh, (), lambda fit: fit.yields())
        except FitError as error:
            return fitting.failed(arguments, error)
    after_fit.show(arguments, llh, yields, layout=partial(yield_blocks, whole=arguments.all))
    if arguments.plot:
        fitting.draw_stacks(drawn, arguments)
    return 0
