"""``mcllh breakdown``: an error, split into data statistics, simulation statistics and systematics."""

from __future__ import annotations

import argparse

from .. import after_fit, common, fitting, review


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    after_fit.add_arguments(parser, parameter=True)
    after_fit.add_groups(
        parser, "in place of the analysis's groups; a member may be a pattern such as 'CMS_eff_*'"
    )
    fitting.add_plot(parser, "draw the parts")


def run(arguments: argparse.Namespace) -> int:
    """Fit, and print the parts."""
    from ...inference.minimise.profile import FitError

    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        llh = after_fit.load(arguments, executor)
        groups = review.groups(arguments.group, [*llh.parameters, *llh.core.bundles], "parameter")
        names = after_fit.parameters(llh, arguments)
        try:
            _, parts = after_fit.fitted(
                llh, names, lambda fit: fit.breakdown(names, groups, executor=executor)
            )
        except FitError as error:
            return fitting.failed(arguments, error)
    after_fit.show_each(arguments, llh, parts)
    if arguments.plot:
        from ... import plots

        fitting.draw_each(plots.breakdown, parts.values(), arguments.plot)
    return 0
