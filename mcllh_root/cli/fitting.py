"""The options and the failures that ``fit``, ``scan`` and ``diagnose`` share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, listing
from . import common

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..inference.fit.result import FitResult
    from ..model.likelihood import Likelihood

PICTURES = (".png", ".pdf", ".svg")


def add_parameter_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--set`` and ``--fix``."""
    common.add_set(parser, "start a parameter at this value; a fixed one stays there")
    parser.add_argument(
        "--fix",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="hold a parameter at this value",
    )


def with_parameter_options(llh: Likelihood, arguments: argparse.Namespace) -> Likelihood:
    """Apply ``--set`` and ``--fix``."""
    changes: dict[str, dict[str, object]] = {
        name: {"start": x} for name, x in common.parameter_values(arguments).items()
    }
    for name, text in common.assignments("--fix", arguments.fix).items():
        try:
            changes[name] = {"start": float(text), "fixed": True}
        except ValueError:
            raise InputError(f"--fix {name}={text}: {text!r} is not a number") from None
    return llh.replace(parameters=changes)


def method_names(arguments: argparse.Namespace) -> list[str]:
    """Read ``--methods``, whose names may be apart by spaces or commas."""
    return [name for word in arguments.methods for name in word.split(",") if name]


def failed(arguments: argparse.Namespace, error: Exception) -> int:
    """Report a fit without which there is no result, and give the exit status."""
    if arguments.json:
        common.print_json(arguments, {"valid": False, "reason": str(error)})
    print(f"mcllh: {error}", file=sys.stderr)
    return 1


def add_plot(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add ``--plot FILE``."""
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"{purpose}, in a PNG, PDF or SVG file")


def check_picture(path: Path | None, suffixes: tuple[str, ...] = PICTURES) -> None:
    """Refuse, before any work is done, a file that could not be drawn or written."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    from ..report.plots.canvas import require_libraries

    require_libraries()


def draw(plot: Callable[..., Figure], subject: object, path: Path) -> None:
    """Write one of the plots to a file, with no window."""
    from ..report.plots.canvas import detached_figure
    from ..report.plots.files import save

    save(plot(subject, figure=detached_figure()), path)


def add_stack_options(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add ``--plot FILE`` for the stacks, with the options of how they look."""
    add_plot(parser, f"{purpose} (many regions get pages after a summary)")
    group = parser.add_argument_group("the look of --plot")
    several: dict[str, Any] = {"action": "extend", "nargs": "+"}
    group.add_argument("--plot-regions", metavar="NAME", help="only these; * stands for any text", **several)
    group.add_argument("--plot-group", metavar="NAME=SAMPLE,...", help="samples to draw as one", **several)
    group.add_argument("--plot-view", choices=["projections", "slices"], help="of several variables")
    group.add_argument("--plot-xlabel", metavar="TEXT", help="the variable's name, as in 'mass [GeV]'")
    group.add_argument(
        "--plot-log", action=argparse.BooleanOptionalAction, help="a logarithmic axis of counts"
    )
    group.add_argument("--plot-per-width", action="store_true", help="divide each bin by its width")


def draw_stacks(fitted: FitResult | Likelihood, arguments: argparse.Namespace) -> None:
    """Write the stacks as `add_stack_options` asks, and name the files if there are several."""
    from ..report.plots.files import save
    from ..report.plots.names import text
    from ..report.plots.stacks import stack_pages

    groups = common.assignments("--plot-group", arguments.plot_group or [])
    pages = stack_pages(
        fitted,
        regions=arguments.plot_regions,
        groups={name: samples.split(",") for name, samples in groups.items()},
        view=arguments.plot_view,
        xlabel=arguments.plot_xlabel and text(arguments.plot_xlabel, longest=70),
        log=arguments.plot_log,
        per_width=arguments.plot_per_width,
    )
    first, *rest = save(pages, arguments.plot)
    if rest:
        print(f"mcllh: {first} is followed by {listing(rest)}", file=sys.stderr)
