"""``mcllh breakdown``: an error, split into data statistics, simulation statistics and systematics."""

from __future__ import annotations

import argparse
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

from ..errors import unknown_name
from . import after_fit, common, fitting

if TYPE_CHECKING:
    from ..model.likelihood import Likelihood


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    after_fit.add_arguments(parser, parameter=True)
    parser.add_argument(
        "--group",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=MEMBER,...",
        help="in place of the analysis's groups; a member is a parameter, or a pattern such as 'CMS_eff_*'",
    )
    fitting.add_plot(parser, "draw the parts")


def run(arguments: argparse.Namespace) -> int:
    """Fit, and print the parts."""
    from ..inference.minimise.profile import FitError
    from ..report.postfit import breakdown_blocks

    patterns = common.assignments("--group", arguments.group)
    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        llh = after_fit.load(arguments, executor)
        groups = {name: _members(llh, name, words) for name, words in patterns.items()} or None
        try:
            _, parts = after_fit.fitted(
                llh, arguments, lambda fit: fit.breakdown(arguments.parameter, groups, executor=executor)
            )
        except FitError as error:
            return fitting.failed(arguments, error)
    after_fit.show(arguments, llh, parts.to_dict(), breakdown_blocks(parts))
    if arguments.plot:
        from .. import plots

        fitting.draw(plots.breakdown, parts, arguments.plot)
    return 0


def _members(llh: Likelihood, group: str, patterns: str) -> list[str]:
    """Give the parameters that match. A name such as ``stat[3]`` is taken as it is."""
    members: list[str] = []
    for pattern in map(str.strip, patterns.split(",")):
        found = (
            [pattern] if pattern in llh.parameters else [x for x in llh.parameters if fnmatchcase(x, pattern)]
        )
        if not found:
            raise unknown_name("parameter", pattern, llh.parameters, f"the analysis, for group {group!r}")
        members += found
    return list(dict.fromkeys(members))
