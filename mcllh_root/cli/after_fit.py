"""What the commands share that fit, and then give one result of that fit."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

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
        parser.add_argument("--parameter", metavar="NAME", help="in place of the parameter of interest")
    else:
        parser.set_defaults(parameter=None)


def load(arguments: argparse.Namespace, executor: Executor | None) -> Likelihood:
    """Load the analysis, with ``--set`` and ``--fix``."""
    return fitting.with_parameter_options(common.load(arguments, executor), arguments)


def fitted(
    llh: Likelihood, arguments: argparse.Namespace, use: Callable[[FitResult], Found]
) -> tuple[FitResult, Found]:
    """Fit and `use` the result, again from any higher maximum that this finds."""
    from ..inference.fit.result import best_fit, warn_of_doubts

    result, found = best_fit(llh, use)
    warn_of_doubts(result, arguments.parameter)
    return result, found


def show(
    arguments: argparse.Namespace, llh: Likelihood, found: dict[str, Any], layout: Iterable[Block]
) -> None:
    """Print a result's dictionary under ``--json``, and else its layout."""
    from ..report.blocks import text

    if arguments.json:
        status = {"valid": found.get("valid", True), "method": common.method_json(llh.method)}
        common.print_json(arguments, found | status)
    else:
        print(text(layout))
