"""``mcllh toys``: intervals, regions, limits, p-values, goodness of fit, coverage and bias from toys."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import InputError
from .. import common, fitting

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ...inference.toys.calibration import Calibration
    from ...inference.toys.plane import PlaneCalibration
    from ...model.likelihood import Likelihood

_USUAL_LEVELS = [0.6827, 0.95]
_WHOLE = ("upper_limit", "discovery", "coverage")  # the results that have a layout and a plot of their own


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    common.add_analysis(parser)
    add = parser.add_argument
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    add(
        "--parameter",
        **several,
        metavar="NAME",
        help="one, or two for a region (default: the analysis's, or the first free one)",
    )
    for action in parser._actions:  # noqa: SLF001
        action.required = False  # `_find_analysis` looks for the files, which may follow the names
    add(
        "--cl",
        type=float,
        action="extend",
        nargs="*",
        help="of intervals (default: 0.6827 0.95), regions (default: 0.9) or the limit (default: 0.95)",
    )
    add(
        "--grid",
        **several,
        metavar="NAME=VALUE,...",
        help="where a region's toys may run (default: one standard deviation apart)",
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
    add("--test", type=float, **several, metavar="VALUE", help="give the p-value of these values, or pairs")
    add(
        "--coverage",
        action="extend",
        nargs="*",
        metavar="METHOD",
        help="measure the coverage of methods' asymptotic intervals",
    )
    add("--truth", type=float, metavar="VALUE", help="the true value for --coverage (default: the best one)")
    add(
        "--bias",
        action="extend",
        nargs="*",
        metavar="NAME=VALUE",
        help="give the pulls and coverage of each parameter of interest, in 200 toys at these true values",
    )
    add("--seed", type=int, default=0, help="seeds every toy (default: 0)")
    count = parser.add_mutually_exclusive_group().add_argument
    count("--toys", type=int, metavar="N", help="toys at each tested value (default: 1000, or all merged)")
    count("--range", metavar="FIRST:STOP", help="run this share of the toys, for a later --merge")
    add("--save", metavar="FILE", help="add toys to this file as they finish, and resume from it")
    add("--merge", **several, metavar="FILE", help="use the toys that other jobs saved")
    fitting.add_parameter_options(parser)
    fitting.add_plot(
        parser, "draw the regions, or the first that is asked for of --limit, --discovery and --coverage"
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the toys, and print the results."""
    from ...inference.minimise.profile import FitError

    _find_analysis(arguments)
    _check(arguments)
    in_plane = len(arguments.parameter) == 2
    work = _run_bias if arguments.bias is not None else _run_two if in_plane else _run_one
    with common.executor(arguments) as pool:
        resamples = arguments.coverage is not None or arguments.bias is not None
        llh = fitting.with_parameter_options(common.load(arguments, pool, keep_events=resamples), arguments)
        try:
            work(llh, arguments, pool)
        except FitError as error:
            return fitting.failed(arguments, error)
    return 0


def _find_analysis(arguments: argparse.Namespace) -> None:
    """Take back the files that ``--parameter`` has swallowed, as in ``--parameter mu analysis.yaml``."""
    words = arguments.parameter
    if arguments.analysis is None:
        if len(words) < 2:
            raise InputError("the following arguments are required: ANALYSIS")
        files = (i for i in range(1, len(words)) if Path(words[i].rpartition("=")[2]).is_file())
        first = next(files, len(words) - 1)
        arguments.parameter, (arguments.analysis, *arguments.cards) = words[:first], words[first:]


def _options(arguments: argparse.Namespace, pool: Executor | None) -> dict[str, Any]:
    toys = arguments.toys if arguments.range is None else _indices(arguments.range)
    files = {"save": arguments.save, "merge": arguments.merge}
    return {"toys": toys, "seed": arguments.seed, "executor": pool, **files}


def _print(calibration: Calibration | PlaneCalibration, arguments: argparse.Namespace, results: str) -> None:
    if arguments.range is not None:
        print(f"Toys {arguments.range} are in {arguments.save}; {calibration.toys_run} were run now.")
        return
    print(results)
    if arguments.merge and calibration.toys_run:
        print(f"\n{calibration.toys_run} toys were not in the merged files, and were run now.")


def _run_json(calibration: Calibration | PlaneCalibration) -> dict[str, object]:
    toys = {"first": calibration.toys.start, "stop": calibration.toys.stop, "run": calibration.toys_run}
    return {"seed": calibration.seed, "toys": toys}


def _run_bias(llh: Likelihood, arguments: argparse.Namespace, pool: Executor | None) -> None:
    from ...inference.toys.bias import bias_test

    given = {"parameters": arguments.parameter or None, "toys": arguments.toys, "cl": arguments.cl or None}
    options = {key: x for key, x in given.items() if x is not None}
    truth = common.numbers("--bias", arguments.bias)
    test = bias_test(llh, truth, seed=arguments.seed, executor=pool, **options)
    if arguments.json:
        common.print_json(arguments, {"bias": test.to_dict()})
    else:
        print(test)


def _run_two(llh: Likelihood, arguments: argparse.Namespace, pool: Executor | None) -> None:
    from ...inference.toys.calibration import calibrate
    from ...report.blocks import blocks, text
    from ...report.fits import asimov_blocks
    from ...report.toys import estimates_table

    (a, b), grid = arguments.parameter, _grid(arguments.grid)
    calibration, regions = calibrate(llh, [a, b], **_options(arguments, pool)), []
    pairs = zip(arguments.test[::2], arguments.test[1::2], strict=True)
    pvalues = {(x, y): calibration.pvalue({a: x, b: y}) for x, y in pairs}
    for cl in [0.9] if arguments.cl is None else arguments.cl:
        if arguments.range is None:
            regions.append(calibration.region(cl, grid=grid))
        else:
            calibration.prepare(cl, grid=grid)
    if arguments.json:
        output = {"asimov": calibration.asimov, "parameters": [a, b], "values": calibration.values}
        results = {
            "regions": [region.to_dict() for region in regions],
            "pvalues": [{"tested": list(pair), **p.to_dict()} for pair, p in pvalues.items()],
        }
        common.print_json(arguments, output | _run_json(calibration) | ({} if arguments.range else results))
    else:
        heading = list(asimov_blocks(calibration.asimov))
        parts = [part for region in regions for part in blocks(region) if part not in heading]
        if named := {f"{a} = {x:g}, {b} = {y:g}": p for (x, y), p in pvalues.items()}:
            parts.append(estimates_table(named, "p-values"))
        _print(calibration, arguments, text([*heading, *parts]))
    if arguments.plot:
        from ...report.plots.scans import region

        fitting.draw(region, regions, arguments.plot)


def _grid(given: list[str]) -> dict[str, list[float]]:
    lists = common.assignments("--grid", given)
    try:
        return {name: [float(word) for word in words.split(",")] for name, words in lists.items()}
    except ValueError:
        raise InputError(f"--grid takes numbers, as in mu=0,1,2,4, not {' '.join(given)!r}") from None


def _run_one(llh: Likelihood, arguments: argparse.Namespace, pool: Executor | None) -> None:
    from ...inference.arguments import parameter_of_interest
    from ...inference.toys.calibration import calibrate

    name = parameter_of_interest(llh, next(iter(arguments.parameter), None))
    if name is None:
        raise InputError("the analysis has no free parameter")
    calibration = calibrate(llh, name, **_options(arguments, pool))
    results = _results(calibration, arguments)
    if arguments.json:
        common.print_json(arguments, _as_json(calibration, results))
    else:
        _print(calibration, arguments, _as_text(calibration, results) if results else "")
    if arguments.plot:
        from ... import plots

        drawn = next(key for key in _WHOLE if key in results)
        plot: Any = dict(zip(_WHOLE, (plots.cls, plots.toys, plots.coverage), strict=True))[drawn]
        fitting.draw(plot, results[drawn], arguments.plot)


def _is_search(arguments: argparse.Namespace) -> bool:
    return bool(arguments.limit or arguments.discovery is not None)


def _check(arguments: argparse.Namespace) -> None:
    if arguments.range is not None:
        _indices(arguments.range)
    if arguments.range is not None and arguments.save is None:
        raise InputError("--range runs toys for a later --merge, so it needs --save")
    if arguments.truth is not None and arguments.coverage is None:
        raise InputError("--truth is the true value for --coverage; for a p-value use --test")
    if arguments.limit and arguments.cl is not None and len(arguments.cl) != 1:
        raise InputError("with --limit, --cl takes one level")
    for_one = ["limit", "discovery", "coverage"]
    if arguments.bias is not None:
        _refuse(arguments, "--bias", [*for_one, "test", "grid", "range", "save", "merge", "plot"])
    elif len(arguments.parameter) > 2:
        raise InputError("--parameter takes one name or two")
    elif len(arguments.parameter) == 2:
        _refuse(arguments, "two parameters", for_one)
        if len(arguments.test) % 2:
            raise InputError("with two parameters, --test takes pairs of values")
        if arguments.cl == [] and (arguments.plot or not arguments.test):
            raise InputError("--cl without a level asks for no region")
    else:
        _refuse(arguments, "one parameter", ["grid"])
    is_drawn = _is_search(arguments) or arguments.coverage is not None or len(arguments.parameter) == 2
    if arguments.plot and (arguments.range or not is_drawn):
        raise InputError(
            "--plot draws the result of --limit, --discovery or --coverage, or a region, and not of a --range"
        )
    fitting.check_picture(arguments.plot)


def _refuse(arguments: argparse.Namespace, other: str, options: list[str]) -> None:
    for option in options:
        given = getattr(arguments, option)
        if given is not None and given is not False and (given != [] or option == "coverage"):
            raise InputError(f"--{option} does not go with {other}")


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
    from ...inference.minimise.profile import on_limits

    output: dict[str, object] = {
        "asimov": calibration.asimov,
        "parameter": calibration.parameter,
        "value": calibration.value,
        **_run_json(calibration),
    }
    if results:
        ends = results["intervals"].items()
        output["intervals"] = [
            {
                "cl": cl,
                "low": low.to_dict(),
                "high": high.to_dict(),
                "cut_off": on_limits((low, high), calibration.limits),
            }
            for cl, (low, high) in ends
        ]
        output["pvalues"] = [{"tested": value, **p.to_dict()} for value, p in results["pvalues"].items()]
        output |= {key: results[key].to_dict() for key in ("goodness_of_fit", *_WHOLE) if key in results}
    return output


def _as_text(calibration: Calibration, results: dict[str, Any]) -> str:
    from ...inference.minimise.profile import on_limits
    from ...report.blocks import blocks, text
    from ...report.fits import asimov_blocks
    from ...report.toys import estimates_table

    name = calibration.parameter
    found: dict[str, Any] = {}
    for cl, (low, high) in results["intervals"].items():
        for side, end, is_cut in zip(
            ("low", "high"), (low, high), on_limits((low, high), calibration.limits), strict=True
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
