"""``mcllh limits``: upper limits on a list of signal points."""

from __future__ import annotations

import argparse
import os
import re
from typing import Any

from ...errors import InputError
from .. import common, fitting, review


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add(
        "analyses",
        nargs="+",
        metavar="ANALYSIS",
        help="datacards, workspaces or analysis files, each a point; NAME=FILE or MASS=FILE names one",
    )
    add("--combine", action="store_true", help="combine the datacards into one analysis instead")
    several: dict[str, Any] = {"action": "extend", "nargs": "+"}
    add("--mass", "--masses", type=float, metavar="M", help="a point for each value of $MASS", **several)
    add(
        "--patch",
        "--patches",
        metavar="FILE[:NAME]",
        help="a point for each JSON Patch, and for each patch of a patch set, or the named one",
        **several,
    )
    common.add_measurement_and_asimov(parser)
    common.add_method(parser)
    add("--parameter", metavar="NAME", help="the signal's strength (default: the parameter of interest)")
    add("--cl", type=float, default=0.95, help="the confidence level (default: 0.95)")
    add("--toys", type=int, metavar="N", help="use N toys at each tested value, and no asymptotic formula")
    add("--seed", type=int, default=0, help="seeds every toy (default: 0)")
    add("--save", metavar="FOLDER", help="add toys to a file for each point there, and resume from those")
    common.add_physics(parser)
    review.add_arguments(parser)
    fitting.add_widened(parser)
    fitting.add_csv(parser)
    fitting.add_plot(parser, "draw the limits with their bands")
    common.add_json(parser)
    common.add_executor(parser)


def run(arguments: argparse.Namespace) -> int:
    """Set the limits and print them. The status is 1 if any point has none."""
    from ...signal_points import upper_limits

    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        limits = upper_limits(
            _analyses(arguments),
            arguments.parameter,
            masses=arguments.mass,
            patches=arguments.patch,
            cl=arguments.cl,
            toys=arguments.toys,
            seed=arguments.seed,
            save=arguments.save,
            executor=executor,
            widened=arguments.widened,
            edit=review.Review.of(arguments),
            physics=arguments.physics,
            method=arguments.method,
            options=common.method_options(arguments),
            measurement=arguments.measurement,
            asimov=common.asimov_values(arguments),
        )
    if arguments.json:
        common.print_json(arguments, limits.to_dict())
    else:
        print(limits)
    fitting.write_csv(arguments, limits)
    if arguments.plot and len(limits.failures) < len(limits):
        from ... import plots

        fitting.draw(plots.limits, limits, arguments.plot)
    return int(bool(limits.failures))


def _analyses(arguments: argparse.Namespace) -> dict[float | str, Any]:
    if arguments.combine:
        return {" + ".join(arguments.analyses): arguments.analyses}
    analyses: dict[float | str, Any] = {}
    for word in arguments.analyses:
        match = None if os.path.lexists(word) else re.fullmatch(r"([^=/]+)=(.+)", word)
        name, path = match.groups() if match else (word, word)
        key = float(name) if match and re.fullmatch(r"-?\d*\.?\d+(e[-+]?\d+)?", name) else name
        if key in analyses:
            raise InputError(f"signal point {name!r} is given twice")
        analyses[key] = path
    return analyses
