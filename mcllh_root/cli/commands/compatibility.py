"""``mcllh compatibility``: whether all regions agree on the parameter of interest."""

from __future__ import annotations

import argparse

from .. import after_fit, common, fitting, review


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    after_fit.add_arguments(parser, parameter=True)
    after_fit.add_groups(parser, "regions that share one value; a member is a region, or a pattern")


def run(arguments: argparse.Namespace) -> int:
    """Fit together and apart, and print the test."""
    from ...inference.minimise.profile import FitError

    with common.executor(arguments) as executor:
        llh = after_fit.load(arguments, executor)
    regions = [region.name for region in llh.core.description.regions]
    groups = review.groups(arguments.group, regions, "region")
    names = after_fit.parameters(llh, arguments)
    try:
        _, tests = after_fit.fitted(llh, names, lambda fit: {x: fit.compatibility(x, groups) for x in names})
    except FitError as error:
        return fitting.failed(arguments, error)
    after_fit.show_each(arguments, llh, tests)
    return 0
