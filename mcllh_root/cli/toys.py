"""``mcllh toys``: intervals, p-values, goodness of fit and coverage from pseudo-experiments."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from . import common

if TYPE_CHECKING:
    from ..inference.toys.calibration import Calibration


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    common.add_analysis(parser)
    add = parser.add_argument
    add("--parameter", metavar="NAME", help="of interest (default: mu, or else the first free one)")
    add(
        "--cl",
        type=float,
        nargs="*",
        default=[0.6827, 0.95],
        help="the intervals' levels (default: 0.6827 0.95)",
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


def run(arguments: argparse.Namespace) -> int:
    """Run the toys, and print the results."""
    from ..inference.arguments import parameter_of_interest
    from ..inference.fit.profile import FitError
    from ..inference.toys.calibration import calibrate

    toys = arguments.toys if arguments.range is None else _indices(arguments.range)
    if arguments.range is not None and arguments.save is None:
        raise InputError("--range runs toys for a later --merge, so it needs --save")
    if arguments.truth is not None and arguments.coverage is None:
        raise InputError("--truth is the true value for --coverage; for a p-value use --test")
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
            print(f"mcllh: error: {error}", file=sys.stderr)
            return 1
    if arguments.json:
        common.print_json(arguments, _as_json(calibration, results))
    elif arguments.range is not None:
        print(f"Toys {arguments.range} are in {arguments.save}; {calibration.toys_run} were run now.")
    else:
        print(_as_text(calibration, results))
        if arguments.merge and calibration.toys_run:
            print(f"\n{calibration.toys_run} toys were not in the merged files, and were run now.")
    return 0


def _indices(text: str) -> range:
    try:
        first, stop = map(int, text.split(":"))
    except ValueError:
        raise InputError(f"--range takes FIRST:STOP, such as 0:500, not {text!r}") from None
    return range(first, stop)


def _results(calibration: Calibration, arguments: argparse.Namespace) -> dict[str, Any]:
    results: dict[str, Any] = {"pvalues": {value: calibration.pvalue(value) for value in arguments.test}}
    if arguments.coverage is not None:
        levels = {"cl": arguments.cl} if arguments.cl else {}
        results["coverage"] = calibration.coverage(
            arguments.coverage or None, value=arguments.truth, **levels
        )
    results["goodness_of_fit"] = calibration.goodness_of_fit()
    if arguments.range is None:
        return results | {"intervals": {cl: calibration.interval(cl) for cl in arguments.cl}}
    for cl in arguments.cl:
        calibration.prepare(cl)
    return {}


def _as_json(calibration: Calibration, results: dict[str, Any]) -> dict[str, object]:
    output: dict[str, object] = {
        "parameter": calibration.parameter,
        "value": calibration.value,
        "seed": calibration.seed,
        "toys": {"first": calibration.toys.start, "stop": calibration.toys.stop, "run": calibration.toys_run},
    }
    if results:
        ends = results["intervals"].items()
        output["intervals"] = [
            {"cl": cl, "low": low.to_json(), "high": high.to_json()} for cl, (low, high) in ends
        ]
        output["pvalues"] = [{"tested": value, **p.to_json()} for value, p in results["pvalues"].items()]
        output |= {key: results[key].to_json() for key in ("goodness_of_fit", "coverage") if key in results}
    return output


def _as_text(calibration: Calibration, results: dict[str, Any]) -> str:
    from .._tables import Table

    name = calibration.parameter
    found: dict[str, Any] = {}
    for cl, (low, high) in results["intervals"].items():
        found |= {f"{100 * cl:g}% interval, low end": low, f"{100 * cl:g}% interval, high end": high}
    found |= {f"p-value of {name} = {value:g}": p for value, p in results["pvalues"].items()}
    found["goodness of fit, p-value"] = results["goodness_of_fit"]
    rows = [(what, float(x), float(f"{x.error:.2g}"), x.toys, x.failed) for what, x in found.items()]
    title = f"{name}: best value {calibration.value:.4g}, {len(calibration.toys)} toys at each tested value"
    text = str(Table(("", "value", "Monte Carlo error", "toys", "failed fits"), rows, title, digits=4))
    return f"{text}\n\n{results['coverage']}" if "coverage" in results else text
