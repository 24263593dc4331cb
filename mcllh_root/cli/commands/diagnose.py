"""``mcllh diagnose``: whether there is enough simulation, and which sample needs more."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..._files import replacing
from .. import common, fitting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_analysis(parser)
    parser.add_argument(
        "--parameter",
        metavar="NAME",
        help="whose results to compare (default: each parameter of interest, or else the first free one)",
    )
    parser.add_argument(
        "--methods",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="besides poisson and the analysis's own (default: barlow_beeston_weighted asy gen2 "
        "gen2_effective barlow_beeston)",
    )
    parser.add_argument(
        "--tables",
        action="store_true",
        help="also print the evidence: fits, tests, samples and bins (--methods implies it)",
    )
    fitting.add_parameter_options(parser)
    parser.add_argument(
        "--html", type=Path, metavar="FILE", help="write one self-contained page with the plots"
    )
    fitting.add_plot(parser, "draw the fit, the methods' intervals and the samples' effects")


def run(arguments: argparse.Namespace) -> int:
    """Diagnose, and print the verdict. Too little simulation is no failure of the command."""
    from ...inference.diagnosis import METHODS, diagnose
    from ...inference.minimise.profile import FitError
    from ...inference.variants import read_methods
    from ...report.blocks import text
    from ...report.diagnosis import summary

    fitting.check_picture(arguments.plot)
    fitting.check_picture(arguments.html, (".html", ".htm"))
    methods = read_methods(fitting.method_names(arguments) or METHODS)
    with common.executor(arguments) as executor:
        llh = common.load(arguments, executor, keep_events=any(method.needs_events for method in methods))
        llh = fitting.with_parameter_options(llh, arguments)
        try:
            diagnosis = diagnose(llh, arguments.parameter, methods=methods, executor=executor)
        except FitError as error:
            return fitting.failed(arguments, error)
        if arguments.html or arguments.plot:
            from ... import plots
        if arguments.html:
            title = Path(arguments.analysis).name
            page = plots.page(diagnosis, title=title, warnings=arguments.warnings, executor=executor)
    if arguments.json:
        common.print_json(arguments, diagnosis.to_dict())
    elif arguments.tables or arguments.methods:
        print(diagnosis)
    else:
        print(text([*summary(diagnosis), "For the evidence, add --tables, or --html FILE for a page."]))
    if arguments.html:
        with replacing(arguments.html) as draft:
            draft.write_text(page, encoding="utf-8", errors="replace")
    if arguments.plot:
        fitting.draw(plots.overview, diagnosis, arguments.plot)
    return int(not diagnosis.valid)
