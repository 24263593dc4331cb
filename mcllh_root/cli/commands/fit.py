"""``mcllh fit``: the best values with their profile intervals, a significance and an upper limit."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

from ...errors import InputError, held_back_warnings, listing, warn
from .. import common, fitting

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ...inference.fit.limits import UpperLimit
    from ...inference.fit.result import FitResult
    from ...model.likelihood import Likelihood

Found = TypeVar("Found")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    common.add_analysis(parser)
    fitting.add_parameter_options(parser)
    parser.add_argument(
        "--parameter",
        metavar="NAME",
        help="whose significance and upper limit to give (default: the parameter of interest)",
    )
    parser.add_argument(
        "--interval",
        action="append",
        default=[],
        metavar="EXPRESSION",
        help="of parameters, as 'a / b'; may be repeated",
    )
    fitting.add_widened(parser)
    fitting.add_csv(parser)
    parser.add_argument(
        "--cl", type=float, default=0.6827, help="the level of the intervals (default: 0.6827)"
    )
    parser.add_argument(
        "--limit-cl", type=float, default=0.95, metavar="CL", help="that of the upper limit (default: 0.95)"
    )
    fitting.add_stack_options(parser, "draw the data over the fitted samples")


def run(arguments: argparse.Namespace) -> int:
    """Fit, and print the result."""
    from ...inference.minimise.profile import FitError

    fitting.check_picture(arguments.plot)
    with common.executor(arguments) as executor:
        llh = fitting.with_parameter_options(common.load(arguments, executor), arguments)
        asked = arguments.parameter, arguments.cl, arguments.limit_cl
        try:
            report = FitReport.of(
                llh,
                *asked,
                whole=bool(arguments.json or arguments.csv),
                expressions=arguments.interval,
                widened=arguments.widened,
                executor=executor,
            )
        except FitError as error:
            return fitting.failed(arguments, error)
    if arguments.json:
        common.print_json(arguments, report.to_json())
    else:
        print(report)
    for failure in report.failures:
        print(f"mcllh: {failure}", file=sys.stderr)
    if arguments.csv:
        from ...report.spreadsheet import fit_rows, write_csv

        write_csv(fit_rows(report.result, report.intervals), arguments.csv)
    if arguments.plot:
        fitting.draw_stacks(report.result, arguments)
    return int(bool(report.failures))


@dataclass
class FitReport:
    """A fit with all that the command gives of it. `failures` says what could not be computed, and why."""

    result: FitResult
    cl: float
    intervals: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    signal: str | None = None
    widened: bool = False
    derived: dict[str, tuple[float, ...]] = field(default_factory=dict)  # each value, and its interval
    significance: float | None = None
    limit: UpperLimit | None = None
    failures: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        llh: Likelihood,
        parameter: str | None = None,
        cl: float = 0.6827,
        limit_cl: float = 0.95,
        *,
        whole: bool = False,
        widened: bool = False,
        expressions: Sequence[str] = (),
        executor: Executor | None = None,
    ) -> FitReport:
        """Fit, and follow the profiles of the parameters that the table shows, or of all for the `whole`."""
        from ...inference.arguments import checked_level, is_signal_strength, parameter_of_interest
        from ...inference.fit.derived import read_expression
        from ...inference.fit.inflation import inflation_caveat
        from ...inference.fit.intervals import profile_intervals
        from ...inference.fit.result import best_fit, warn_of_doubts
        from ...report.fits import shown_parameters

        cl, limit_cl = checked_level(cl), checked_level(limit_cl)
        derived = {text: read_expression(llh.core, text).expression for text in expressions}
        signal = parameter_of_interest(llh, parameter)
        if parameter is None and (len(llh.pois) > 1 or not is_signal_strength(llh, signal)):
            signal = None

        def complete(result: FitResult) -> FitReport:
            report = cls(result, cl, dict.fromkeys(result.values), signal, widened)
            if not result.valid:
                report.failures.append(f"the fit failed: {result.reason}")
                return report
            if widened and (caveat := inflation_caveat(llh.core)):
                warn(caveat)
            names = list(result.values) if whole else shown_parameters(result)
            for name, found in profile_intervals(
                llh.core, result.best, names, cl, executor, widened=widened
            ).items():
                if isinstance(found, str):
                    report.failures.append(f"no interval of {name}: {found}")
                    continue
                report.intervals[name] = found.low, found.high
                if found.warning:
                    warn(found.warning)
                if name in (signal, *llh.pois) and not llh.parameters[name].fixed:
                    result.profile(name).warn_if_cut_off(found[:2])
            for text, expression in derived.items():
                if ends := report.attempt(f"interval of {text}", result.interval, text, cl):
                    report.derived[text] = (float(expression.evaluate(result.values)), *ends)
            if signal:
                asked = parameter is not None
                report.significance = report.attempt(
                    "significance", result.significance, signal, needed=asked
                )
                report.limit = report.attempt(
                    "upper limit", result.upper_limit, signal, limit_cl, needed=asked
                )
            return report

        with held_back_warnings() as messages:
            result, report = best_fit(llh, complete)
        warn_of_doubts(result, parameter, widened=widened)
        repeated = result.pseudo_events and report.limit and report.limit.warning  # it has the same cause
        for message in messages:
            if message != repeated:
                warn(message)
        return report

    def attempt(
        self, what: str, compute: Callable[..., Found], *given: object, needed: bool = True
    ) -> Found | None:
        """Call `compute`. If it cannot give a result, that is a failure if `needed`, and else a warning."""
        from ...inference.minimise.profile import FitError

        try:
            return compute(*given, widened=self.widened)
        except (FitError, InputError) as error:
            if (needed and isinstance(error, InputError)) or getattr(error, "better", None):
                raise
            (self.failures.append if needed else warn)(f"no {what}: {error}")
            return None

    def to_json(self) -> Mapping[str, Any]:
        """Give what ``--json`` prints."""
        from ...inference.fit.result import cut_off

        found = self.result.to_dict()
        for name, keys in found["parameters"].items():
            keys["interval"] = ends = self.intervals[name]
            keys["cut_off"] = ends and cut_off(self.result, name, ends)
        significance = (
            None if self.significance is None else {"parameter": self.signal, "value": self.significance}
        )
        limit = None if self.limit is None else self.limit.to_dict()
        found |= {
            "valid": not self.failures,
            "reason": "; ".join(self.failures) or None,
            "method": common.method_json(self.result.likelihood.method),
            "cl": self.cl,
            "widened": self.widened,
            "inflation": self._inflations(),
            "derived": {
                text: {"value": value, "interval": ends} for text, (value, *ends) in self.derived.items()
            },
            "significance": significance,
            "upper_limit": limit,
        }
        if found["asimov"] is not None:
            found["expected_significance"] = significance
            found["expected_limit"] = limit and {
                key: limit[key] for key in ("parameter", "cl", "expected", "band")
            }
        return found

    def _inflations(self) -> dict[str, float]:
        from ...inference.fit.inflation import inflations

        core = self.result.likelihood.core
        names = list(dict.fromkeys(filter(None, (*core.pois, self.signal))))
        found = inflations(core, self.result.best, [core.index[name] for name in names])
        return dict(zip(names, found.tolist(), strict=True))

    def __str__(self) -> str:
        from ..._tables import Table
        from ...config.datacards.physics import map_table
        from ...report.blocks import blocks, text
        from ...report.fits import fit_blocks
        from ...report.rounding import rounded

        parts = list(fit_blocks(self.result, self.intervals if self.result.valid else None, self.cl))
        if (maps := map_table(self.result.likelihood.core.description)) is not None:
            parts.insert(0, maps)
        if self.widened:
            factors = listing(f"{x:.2f} for {name}" for name, x in self._inflations().items())
            parts.append(f"All but the errors are widened, by each parameter's inflation: {factors}.")
        if self.derived:
            rows = [[name, *rounded((x[2] - x[1]) / 2, *x)] for name, x in self.derived.items()]
            parts.append(Table(["expression", "value", f"{100 * self.cl:.4g}% from", "to"], rows))
        if self.significance is not None:
            kind = "Significance" if self.result.likelihood.asimov_values is None else "Expected significance"
            parts.append(f"{kind} of {self.signal} against 0: {self.significance:.2f}σ (asymptotic)")
        if self.limit:
            parts += blocks(replace(self.limit, warning=None) if self.result.pseudo_events else self.limit)
        return text(parts)
