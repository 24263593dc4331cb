"""What the commands share that fit, and then give one result of that fit."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import InputError
from . import common, fitting

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ..inference.fit.result import FitResult
    from ..model.likelihood import Likelihood
    from ..report.blocks import Block

Found = TypeVar("Found")


def add_arguments(parser: argparse.ArgumentParser, *, parameter: bool = False) -> None:
    """Add the analysis and the options of its fit, and ``--parameter`` for a result that is about one."""
    common.add_analysis(parser)
    fitting.add_parameter_options(parser)
    if parameter:
        parser.add_argument(
            "--parameter",
            action="append",
            metavar="NAME",
            help="in place of those of interest; may be repeated",
        )
    fitting.add_csv(parser)


def add_groups(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add ``--group``, for `review.groups`."""
    parser.add_argument(
        "--group", action="extend", nargs="+", default=[], metavar="NAME=MEMBER,...", help=purpose
    )


def parameters(llh: Likelihood, arguments: argparse.Namespace) -> list[str]:
    """Give those of ``--parameter``, or else the free parameters of interest, or else the first free one."""
    from ..inference.arguments import measured_pois, parameter_of_interest

    names = arguments.parameter or measured_pois(llh)
    if not (names := names or [*filter(None, [parameter_of_interest(llh, None)])]):
        raise InputError("the likelihood has no free parameter")
    return list(dict.fromkeys(names))


def load(arguments: argparse.Namespace, executor: Executor | None) -> Likelihood:
    """Load the analysis, with the changes of a review."""
    return fitting.with_parameter_options(common.load(arguments, executor), arguments)


def fitted(
    llh: Likelihood, names: Sequence[str], use: Callable[[FitResult], Found]
) -> tuple[FitResult, Found]:
    """Fit and `use` the result, again from any higher maximum that this finds."""
    from ..inference.fit.result import best_fit, warn_of_doubts

    result, found = best_fit(llh, use)
    warn_of_doubts(result, next(iter(names), None))
    return result, found


def show(arguments: argparse.Namespace, llh: Likelihood, result: Any, **layout: Any) -> None:
    """Print a result's dictionary under ``--json``, and else its layout."""
    show_each(arguments, llh, {"": result}, **layout)


def show_each(
    arguments: argparse.Namespace,
    llh: Likelihood,
    results: Mapping[str, Any],
    layout: Callable[[Any], Iterable[Block]] | None = None,
) -> None:
    """Print results by parameter. The first is at the top of the JSON, and several are also under `pois`."""
    from ..report import render
    from ..report.blocks import text

    if arguments.json:
        first, *rest = found = [result.to_dict() for result in results.values()]
        status = {"valid": all(x.get("valid", True) for x in found), "method": common.method_json(llh.method)}
        common.print_json(
            arguments, first | status | ({"pois": dict(zip(results, found, strict=True))} if rest else {})
        )
    else:
        print("\n\n".join(text(layout(x)) if layout else render.as_text(x) for x in results.values()))
    fitting.write_csv(arguments, *results.values())
