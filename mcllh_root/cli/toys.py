"""``mcllh toys``: intervals, limits, p-values, goodness of fit and coverage from pseudo-experiments."""

from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from . import common, fitting

if TYPE_CHECKING:
    from ..inference.toys.calibration import Calibration

_USUAL_LEVELS = [0.6827, 0.95]
_WHOLE = ("upper_limit", "discovery", "coverage")  # the results that have a layout and a plot of their own


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    common.add_analysis(parser)
    add = parser.add_argument
    add("--parameter", metavar="NAME", help="of interest (default: the analysis's, or the first free one)")
    add(
        "--cl",
        type=float,
        nargs="*",
        help="the intervals' levels (default: 0.6827 0.95), or with --limit the limit's (default: 0.95)",
    )
    add("--limit", action="store_true", help="give the CLs upper limit, observed and expected")
    add(
        "--discovery",
        type=float,
        nargs="?",
        const=1.0,
        metavar="VALUE",
        help="give the p-value of no signal, observed and expected for this signal (default: 1)",
    )
    add("--test", type=float, nargs="+", default=[], metavar="VALUE", help="give the p-value of these values")
    add(
        "--coverage",
        nargs="*",
        metavar="METHOD",
        help="measure the coverage of methods' asymptotic intervals",
    )
    add("--truth", type=float, metavar="VALUE", help="the true value for --coverage (default: the best one)")
    add("--seed", type=int, default=0, help="seeds every toy (default: 0)")
    count = parser.add_mutually_exclusive_group().add_argument
    count("--toys", type=int, metavar="N", help="toys at each tested value (default: 1000, or all merged)")
    count("--range", metavar="FIRST:STOP", help="run this share of the toys, for a later --merge")
    add("--save", metavar="FILE", help="add toys to this file as they finish, and resume from it")
    add("--merge", nargs="+", default=[], metavar="FILE", help="use the toys that other jobs saved")
    fitting.add_plot(parser, "draw the first that is asked for of --limit, --discovery and --coverage")


def run(arguments: argparse.Namespace) -> int:
    """Run the toys, and print the results."""
    from ..inference.arguments import parameter_of_interest
    from ..inference.minimise.profile import FitError
    from ..inference.toys.calibration import calibrate

    toys = arguments.toys if arguments.range is None else _indices(arguments.range)
    _check(arguments)
    with common.executor(arguments) as pool:
        llh = common.load(arguments, pool, keep_events=arguments.coverage is not None)
        files = {"save": arguments.save, "merge": arguments.merge}
        name = parameter_of_interest(llh, arguments.parameter)
        if name is None:
            raise InputError("the analysis has no free parameter")
        try:
            calibration = calibrate(llh, name, toys=toys, seed=arguments.seed, executor=pool, **files)
            results = _results(calibration, arguments)
        except FitError as error:
            return fitting.failed(arguments, error)
    if arguments.json:
        common.print_json(arguments, _as_json(calibration, results))
    elif arguments.range is not None:
        print(f"Toys {arguments.range} are in {arguments.save}; {calibration.toys_run} were run now.")
    else:
        print(_as_text(calibration, results))
        if arguments.merge and calibration.toys_run:
            print(f"\n{calibration.toys_run} toys were not in the merged files, and were run now.")
    if arguments.plot:
        from .. import plots

        drawn = next(key for key in _WHOLE if key in results)
        plot: Any = dict(zip(_WHOLE, (plots.cls, plots.toys, plots.coverage), strict=True))[drawn]
        fitting.draw(plot, results[drawn], arguments.plot)
    return 0


def _is_search(arguments: argparse.Namespace) -> bool:
    return bool(arguments.limit or arguments.discovery is not None)


def _check(arguments: argparse.Namespace) -> None:
    if arguments.range is not None and arguments.save is None:
        raise InputError("--range runs toys for a later --merge, so it needs --save")
    if arguments.truth is not None and arguments.coverage is None:
        raise InputError("--truth is the true value for --coverage; for a p-value use --test")
    if arguments.limit and arguments.cl is not None and len(arguments.cl) != 1:
        raise InputError("with --limit, --cl takes one level")
    if arguments.plot and (arguments.range or not (_is_search(arguments) or arguments.coverage is not None)):
        raise InputError(
            "--plot draws the result of --limit, --discovery or --coverage, and not of a --range"
        )
    fitting.check_picture(arguments.plot)


def _indices(text: str) -> range:
    try:
        first, stop = map(int, text.split(":"))
    except ValueError:
        raise InputError(f"--range takes FIRST:STOP, such as 0:500, not {text!r}") from None
    return range(first, stop)


def _results(calibration: Calibration, arguments: argparse.Namespace) -> dict[str, Any]:
    """Run what was asked for. A search leaves out the usual intervals and the goodness of fit."""
    results: dict[str, Any] = {"pvalues": {value: calibration.pvalue(value) for value in arguments.test}}
    if arguments.coverage is not None:
        levels = {"cl": arguments.cl} if arguments.cl else {}
        results["coverage"] = calibration.coverage(
            arguments.coverage or None, value=arguments.truth, **levels
        )
    if not _is_search(arguments):
        results["goodness_of_fit"] = calibration.goodness_of_fit()
    usual = [0.95] if arguments.limit else [] if _is_search(arguments) else _USUAL_LEVELS
    asked = usual if arguments.cl is None else arguments.cl
    if arguments.range is not None:
        for cl in asked:
            calibration.prepare(cl, limit=arguments.limit)
        if arguments.discovery is not None:
            calibration.prepare(discovery=arguments.discovery)
        return {}
    if arguments.discovery is not None:
        results["discovery"] = calibration.discovery(arguments.discovery)
    if arguments.limit:
        return results | {"intervals": {}, "upper_limit": calibration.upper_limit(*asked)}
    return results | {"intervals": {cl: calibration.interval(cl) for cl in asked}}


def _as_json(calibration: Calibration, results: dict[str, Any]) -> dict[str, object]:
    output: dict[str, object] = {
        "asimov": calibration.asimov,
        "parameter": calibration.parameter,
        "value": calibration.value,
        "seed": calibration.seed,
        "toys": {"first": calibration.toys.start, "stop": calibration.toys.stop, "run": calibration.toys_run},
    }
    if results:
        ends = results["intervals"].items()
        output["intervals"] = [
            {
                "cl": cl,
                "low": low.to_dict(),
                "high": high.to_dict(),
                "cut_off": _cut_off(calibration, low, high),
            }
            for cl, (low, high) in ends
        ]
        output["pvalues"] = [{"tested": value, **p.to_dict()} for value, p in results["pvalues"].items()]
        output |= {key: results[key].to_dict() for key in ("goodness_of_fit", *_WHOLE) if key in results}
    return output


def _cut_off(calibration: Calibration, *ends: float) -> list[bool]:
    return [math.isfinite(end) and end == limit for end, limit in zip(ends, calibration.limits, strict=True)]


def _as_text(calibration: Calibration, results: dict[str, Any]) -> str:
    from ..report.blocks import blocks, text
    from ..report.fits import asimov_blocks
    from ..report.toys import estimates_table

    name = calibration.parameter
    found: dict[str, Any] = {}
    for cl, (low, high) in results["intervals"].items():
        for side, end, is_cut in zip(
            ("low", "high"), (low, high), _cut_off(calibration, low, high), strict=True
        ):
            found[f"{100 * cl:g}% interval, {side} end" + ", cut off" * is_cut] = end
    found |= {f"p-value of {name} = {value:g}": p for value, p in results["pvalues"].items()}
    if "goodness_of_fit" in results:
        found["goodness of fit, p-value"] = results["goodness_of_fit"]
    title = f"{name}: best value {calibration.value:.4g}, {len(calibration.toys)} toys at each tested value"
    heading = list(asimov_blocks(calibration.asimov))
    others = [
        part for key in _WHOLE if key in results for part in blocks(results[key]) if part not in heading
    ]
    return text([*heading, estimates_table(found, title) if found else title, *others])
