"""The options, loading, warnings and JSON that the commands share."""

from __future__ import annotations

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

from ..errors import AnalysisWarning, InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ..model.likelihood import Likelihood


def add_analysis(parser: argparse.ArgumentParser, *, method: bool = True) -> None:
    """Add the analysis and the options that `load` and `executor` read, and ``--json``.

    A command that takes several methods leaves out ``--method`` and ``--option`` with ``method=False``.
    """
    parser.add_argument(
        "analysis",
        metavar="ANALYSIS",
        help="an analysis file, a Combine datacard, a pyhf workspace, or templates from `mcllh build`",
    )
    add_reading(parser)
    if method:
        add_method(parser)
    else:
        parser.set_defaults(method=None, option=[])
    add_json(parser)
    add_executor(parser)


def add_method(parser: argparse.ArgumentParser) -> None:
    """Add ``--method`` and ``--option``."""
    parser.add_argument("--method", metavar="NAME", help="replaces the file's method and its options")
    _add_assignments(parser, "--option", "set an option of the method, such as s=2")


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add what may follow the analysis and say how to read it, for `reading`."""
    parser.add_argument(
        "cards", nargs="*", metavar="CARD", help="more datacards to combine; LABEL=CARD names the channels"
    )
    parser.add_argument("--mass", type=float, metavar="M", help="the value of $MASS and MH in a datacard")
    parser.add_argument(
        "--patch",
        action="append",
        metavar="FILE[:NAME]",
        help="apply a JSON Patch, or that patch of a patch set, to a workspace; may be repeated",
    )
    add_physics(parser)
    add_measurement_and_asimov(parser)


def add_physics(parser: argparse.ArgumentParser) -> None:
    """Add Combine's ``-P`` and ``--PO``."""
    add = partial(parser.add_argument, dest="physics", action="append")
    add(
        "--PO",
        metavar="OPTION",
        help="of Combine's multiSignalModel, as 'map=.*/ggH:r_ggH[1,0,10]'; may be repeated",
    )
    add(
        "-P",
        metavar="MODEL",
        help="Combine's physics model; only multiSignalModel is known, and --PO implies it",
    )


def add_measurement_and_asimov(parser: argparse.ArgumentParser) -> None:
    """Add the two options that say which data to take."""
    parser.add_argument("--measurement", metavar="NAME", help="of a workspace (default: its first)")
    parser.add_argument(
        "--asimov",
        action="extend",
        nargs="*",
        metavar="NAME=VALUE",
        help="take as data the yields at these values, or at the start values; no real data are needed",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add ``--json``."""
    parser.add_argument("--json", action="store_true", help="print strict JSON and nothing else")


def add_set(parser: argparse.ArgumentParser, purpose: str = "set a parameter, such as mu=1.2") -> None:
    """Add ``--set NAME=VALUE ...``, for `parameter_values`."""
    _add_assignments(parser, "--set", purpose)


def add_executor(parser: argparse.ArgumentParser) -> None:
    """Add ``--jobs`` and ``--scheduler``, for `executor`."""
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--jobs", type=int, default=1, metavar="N", help="work in N local processes")
    group.add_argument("--scheduler", metavar="ADDRESS", help="work on the Dask cluster at this address")


def executor(arguments: argparse.Namespace) -> AbstractContextManager[Executor | None]:
    """Open the workers that were asked for, in a ``with`` block. One job gives None."""
    if arguments.jobs == 1 and arguments.scheduler is None:
        return nullcontext()
    from .workers import open_executor

    return open_executor(arguments.jobs, arguments.scheduler)


def load(
    arguments: argparse.Namespace,
    executor: Executor | None = None,
    *,
    keep_events: bool = False,
    **replaced: Any,
) -> Likelihood:
    """Load the analysis under the method asked for. `keep_events` lets other methods run on it too.

    `replaced` has arguments of `mcllh_root.load` that take the place of those on the command line.
    """
    from ..config.api import load

    given: dict[str, Any] = reading(arguments) | {
        "method": arguments.method,
        "options": method_options(arguments),
    }
    return load(**given | replaced, keep_events=keep_events, executor=executor)


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """Give the arguments of `mcllh_root.load` that say what to read."""
    return {
        "path": [arguments.analysis, *arguments.cards] if arguments.cards else arguments.analysis,
        "mass": arguments.mass,
        "physics": arguments.physics,
        "patch": arguments.patch,
        "measurement": arguments.measurement,
        "asimov": asimov_values(arguments),
    }


def asimov_values(arguments: argparse.Namespace) -> dict[str, float] | None:
    """Read ``--asimov``."""
    return None if arguments.asimov is None else numbers("--asimov", arguments.asimov)


def method_options(arguments: argparse.Namespace) -> dict[str, object]:
    """Read ``--option``. A value is a number, true or false, or else text."""
    options: dict[str, object] = {}
    for name, text in assignments("--option", arguments.option).items():
        try:
            options[name] = float(text)
        except ValueError:
            options[name] = {"true": True, "false": False}.get(text.lower(), text)
    return options


def parameter_values(arguments: argparse.Namespace) -> dict[str, float]:
    """Read ``--set``."""
    return numbers("--set", arguments.set)


def numbers(flag: str, given: list[str]) -> dict[str, float]:
    """Read the ``NAME=NUMBER`` words that followed `flag`."""
    values = {}
    for name, text in assignments(flag, given).items():
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"{flag} {name}={text}: {text!r} is not a number") from None
    return values


def assignments(flag: str, given: list[str]) -> dict[str, str]:
    """Split the ``NAME=VALUE`` words that followed `flag`."""
    pairs: dict[str, str] = {}
    for word in given:
        name, equals, text = (part.strip() for part in word.rpartition("="))
        if not (name and equals and text):
            raise InputError(f"{flag} takes NAME=VALUE, not {word!r}")
        if name in pairs:
            raise InputError(f"{flag} gives {name!r} twice")
        pairs[name] = text
    return pairs


def method_json(method: Any) -> dict[str, object]:
    """Describe a method for ``--json``."""
    return {"name": method.name, "options": dict(method.options)}


def method_text(method: Any) -> str:
    """Describe a method for people."""
    options = ", ".join(f"{name}={value}" for name, value in method.options.items())
    return f"{method.name} ({options})" if options else str(method.name)


def print_json(arguments: argparse.Namespace, result: Mapping[str, object]) -> None:
    """Print a result and the warnings so far as strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain({**result, "warnings": arguments.warnings}), allow_nan=False))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Print each distinct `AnalysisWarning` as one line on standard error, and collect them."""
    messages: list[str] = []
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, AnalysisWarning):
            show_other(message, category, *place)
        elif str(message) not in messages:
            messages.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AnalysisWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield messages


def _add_assignments(parser: argparse.ArgumentParser, flag: str, purpose: str) -> None:
    parser.add_argument(flag, action="extend", nargs="+", default=[], metavar="NAME=VALUE", help=purpose)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
