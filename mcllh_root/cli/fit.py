"""``mcllh fit``: the best values with their profile intervals, a significance and an upper limit."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import InputError, warn
from . import common, fitting

if TYPE_CHECKING:
    from ..inference.fit import FitResult
    from ..inference.limits import UpperLimit
    from ..model.likelihood import Likelihood

Found = TypeVar("Found")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_analysis(parser)
    fitting.add_parameter_options(parser)
    parser.add_argument(
        "--parameter",
        metavar="NAME",
        help="whose significance and upper limit to give (default: mu, or else the first free norm)",
    )
    parser.add_argument(
        "--cl", type=float, default=0.6827, help="the level of the intervals (default: 0.6827)"
    )
    parser.add_argument(
        "--limit-cl", type=float, default=0.95, metavar="CL", help="that of the upper limit (default: 0.95)"
    )
    fitting.add_plot(parser, "draw the data over the fitted samples")


def run(arguments: argparse.Namespace) -> int:
    """Fit, and print the result."""
    from ..inference.profile import FitError

    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        llh = fitting.with_parameter_options(common.load(arguments, executor), arguments)
    try:
        report = Report.of(llh, arguments.parameter, arguments.cl, arguments.limit_cl)
    except FitError as error:
        return fitting.failed(arguments, error)
    if arguments.plot:
        from .. import plots

        fitting.draw(plots.stack, report.result, arguments.plot)
    if arguments.json:
        common.print_json(arguments, report.to_json())
    else:
        print(report)
    for failure in report.failures:
        print(f"mcllh: {failure}", file=sys.stderr)
    return int(bool(report.failures))


@dataclass
class Report:
    """A fit with all that the command gives of it. `failures` says what could not be computed, and why."""

    result: FitResult
    cl: float
    intervals: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    signal: str | None = None
    significance: float | None = None
    limit: UpperLimit | None = None
    failures: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, llh: Likelihood, parameter: str | None = None, cl: float = 0.6827, limit_cl: float = 0.95
    ) -> Report:
        """Fit, and follow every profile."""
        from ..inference.arguments import checked_level, is_signal_strength, parameter_of_interest
        from ..inference.fit import best_fit

        cl, limit_cl = checked_level(cl), checked_level(limit_cl)
        signal = parameter_of_interest(llh, parameter)
        if parameter is None and not is_signal_strength(llh, signal):
            signal = None

        def complete(result: FitResult) -> Report:
            report = cls(result, cl, dict.fromkeys(result.values), signal)
            if not result.valid:
                report.failures.append(f"the fit failed: {result.reason}")
                return report
            for name in result.values:
                report.intervals[name] = report._attempt(f"interval of {name}", result.interval, name, cl)
            if signal:
                asked = parameter is not None
                report.significance = report._attempt(
                    "significance", result.significance, signal, needed=asked
                )
                report.limit = report._attempt(
                    "upper limit", result.upper_limit, signal, limit_cl, needed=asked
                )
            return report

        return best_fit(llh, complete)[1]

    def _attempt(
        self, what: str, compute: Callable[..., Found], *given: object, needed: bool = True
    ) -> Found | None:
        from ..inference.profile import FitError

        try:
            return compute(*given)
        except (FitError, InputError) as error:
            if (needed and isinstance(error, InputError)) or getattr(error, "better", None):
                raise
            (self.failures.append if needed else warn)(f"no {what}: {error}")
            return None

    def to_json(self) -> Mapping[str, Any]:
        """Give what ``--json`` prints."""
        result, llh = self.result, self.result.likelihood
        parameters = {
            name: {
                "value": value,
                "error": result.errors[name],
                "interval": self.intervals[name],
                "fixed": llh.parameters[name].fixed,
                "at_limit": name in result.at_limit,
                "unconstrained": name in result.unconstrained,
            }
            for name, value in result.values.items()
        }
        rows = zip(parameters, result.correlations.tolist(), strict=True)
        return {
            "valid": not self.failures,
            "reason": "; ".join(self.failures) or None,
            "logl": result.logl,
            "method": common.method_json(llh.method),
            "cl": self.cl,
            "parameters": parameters,
            "correlations": {name: dict(zip(parameters, row, strict=True)) for name, row in rows},
            "significance": None
            if self.significance is None
            else {"parameter": self.signal, "value": self.significance},
            "upper_limit": self.limit and asdict(self.limit),
        }

    def __str__(self) -> str:
        from ..inference.fit_tables import headline, tables

        intervals = self.intervals if self.result.valid else None
        blocks: list[object] = [headline(self.result), *tables(self.result, intervals, self.cl)]
        if self.significance is not None:
            blocks.append(f"Significance of {self.signal} against 0: {self.significance:.2f}σ (asymptotic)")
        return "\n\n".join(str(block) for block in [*blocks, self.limit] if block)
