"""``mcllh denoise``: how noisy the shape variations are, and what denoising does to them."""

from __future__ import annotations

import argparse
from functools import partial

from ...errors import InputError
from .. import after_fit, common, fitting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    after_fit.add_arguments(parser)
    parser.add_argument("--all", action="store_true", help="list every systematic that has shapes")
    fitting.add_plot(parser, "draw one systematic's raw variations and their estimate")
    parser.add_argument(
        "--systematic", metavar="NAME", help="the one to draw (default: the noisy one most constrained)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Denoise, and print what was done."""
    from ...denoising import denoise
    from ...report.denoising import denoising_blocks

    if arguments.systematic and not arguments.plot:
        raise InputError("--systematic says what to draw, and needs --plot FILE")
    fitting.check_picture(arguments.plot)
    arguments.denoise = False  # the table needs the model as it was
    with common.executor(arguments) as executor:
        llh = after_fit.load(arguments, executor)
    result = denoise(llh)
    if arguments.systematic:
        result.variations(arguments.systematic)  # refuses a wrong name before anything is printed
    after_fit.show(arguments, llh, result, layout=partial(denoising_blocks, whole=arguments.all))
    if arguments.plot:
        from ...report.plots.variations import variations

        fitting.draw(partial(variations, systematic=arguments.systematic), result, arguments.plot)
    return 0
