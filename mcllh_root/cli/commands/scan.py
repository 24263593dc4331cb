"""``mcllh scan``: the profile likelihood in one or two parameters, under several methods at once."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING, Any

from ...errors import InputError, unknown_name
from .. import common, fitting

if TYPE_CHECKING:
    from ...inference.scan import Scan
    from ...model.methods import Method


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_analysis(parser, method=False)
    words: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    parser.add_argument(
        "--parameter", **words, metavar="NAME", help="one or two (default: mu, or else the first free one)"
    )
    parser.add_argument(
        "--range",
        action="append",
        nargs=2,
        type=float,
        default=[],
        metavar=("LOW", "HIGH"),
        help="once for each parameter, in their order (default: the 99.9%% intervals of all methods)",
    )
    parser.add_argument(
        "--points", type=int, metavar="N", help="for each parameter (default: 41, or 21 for two)"
    )
    parser.add_argument(
        "--method",
        "--methods",
        dest="methods",
        **words,
        metavar="NAME",
        help="one or more, in place of the file's",
    )
    parser.add_argument(
        "--option", **words, metavar="NAME=VALUE", help="set an option of each method that has it"
    )
    parser.add_argument(
        "--cl",
        **words,
        type=float,
        help="the levels that --plot marks (default: 1σ to 3σ, or 0.6827 0.95 for two)",
    )
    fitting.add_parameter_options(parser)
    fitting.add_plot(parser, "draw the scan")
    fitting.add_csv(parser)


def run(arguments: argparse.Namespace) -> int:
    """Scan, and print the points."""
    import numpy as np

    from ...inference.arguments import checked_level, parameter_of_interest
    from ...inference.minimise.profile import FitError
    from ...inference.scan import checked_points, scan

    fitting.check_picture(arguments.plot)
    if arguments.cl and not arguments.plot:
        raise InputError("--cl sets the levels that --plot marks")
    levels = [checked_level(cl) for cl in arguments.cl]
    methods = _methods(arguments)
    with common.executor(arguments) as executor:
        if methods:
            events = any(method.needs_events for method in methods)
            llh = common.load(arguments, executor, keep_events=events, method=methods[0], options=None)
        else:
            llh = common.load(arguments, executor)
        llh = fitting.with_parameter_options(llh, arguments)
        default = parameter_of_interest(llh, None)
        if default is None:
            raise InputError("the analysis has no free parameter to scan")
        names = arguments.parameter or [default]
        if len(set(names)) < len(names) or not len(arguments.range) <= len(names) <= 2:
            raise InputError(
                "--parameter takes one or two different names, and --range comes at most once for each"
            )
        points = checked_points(arguments.points, len(names))
        grid: dict[str, Any] = dict.fromkeys(names)
        for name, (low, high) in zip(names, arguments.range, strict=False):
            if not (low < high and np.isfinite(high - low)):
                raise InputError(f"--range {low:g} {high:g} must be finite and rise")
            grid[name] = np.linspace(low, high, points)
        try:
            result = scan(llh, grid, methods=methods or None, points=points, executor=executor)
        except FitError as error:
            return fitting.failed(arguments, error)
    if arguments.json:
        common.print_json(arguments, _to_json(result))
    else:
        print(result)
    fitting.write_csv(arguments, result)
    if arguments.plot:
        from ... import plots

        fitting.draw(partial(plots.scan, cl=levels or None), result, arguments.plot)
    return int(not result.valid)


def _methods(arguments: argparse.Namespace) -> list[Method]:
    from ...model.methods import get_method

    methods = [get_method(name) for name in fitting.method_names(arguments)]
    options = common.method_options(arguments)
    known = dict.fromkeys(option for method in methods for option in method.options)
    for option in options:
        if methods and option not in known:
            raise unknown_name("option", option, known, "these methods")
    return [get_method(m, **{key: x for key, x in options.items() if key in m.options}) for m in methods]


def _to_json(result: Scan) -> dict[str, Any]:
    found = result.to_dict()
    for label, fit in result.fits.items():
        found["methods"][label]["method"] = common.method_json(fit.likelihood.method)
    return found
