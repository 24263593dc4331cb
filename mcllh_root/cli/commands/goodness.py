"""``mcllh goodness``: the test of a fit against the saturated model."""

from __future__ import annotations

import argparse

from .. import after_fit, common, fitting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    after_fit.add_arguments(parser)
    fitting.add_plot(parser, "draw the test and the residuals")


def run(arguments: argparse.Namespace) -> int:
    """Fit, and print the test."""
    from ...inference.minimise.profile import FitError

    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        llh = after_fit.load(arguments, executor)
    try:
        _, test = after_fit.fitted(llh, (), lambda fit: fit.goodness_of_fit())
    except FitError as error:
        return fitting.failed(arguments, error)
    after_fit.show(arguments, llh, test)
    if arguments.plot:
        from ... import plots

        fitting.draw(plots.goodness, test, arguments.plot)
    return 0
