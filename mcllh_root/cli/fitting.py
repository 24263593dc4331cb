"""The options and the failures that ``fit``, ``scan`` and ``diagnose`` share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, listing
from . import common, review

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..inference.fit.result import FitResult
    from ..model.likelihood import Likelihood

PICTURES = (".png", ".pdf", ".svg")


def add_parameter_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--set`` and the options of a review."""
    review.add_arguments(parser)


def with_parameter_options(llh: Likelihood, arguments: argparse.Namespace) -> Likelihood:
    """Apply those options."""
    return review.Review.of(arguments)(llh)


def method_names(arguments: argparse.Namespace) -> list[str]:
    """Read ``--methods``, whose names may be apart by spaces or commas."""
    return [name for word in arguments.methods for name in word.split(",") if name]


def failed(arguments: argparse.Namespace, error: Exception) -> int:
    """Report a fit without which there is no result, and give the exit status."""
    if arguments.json:
        common.print_json(arguments, {"valid": False, "reason": str(error)})
    print(f"mcllh: {error}", file=sys.stderr)
    return 1


def add_widened(parser: argparse.ArgumentParser) -> None:
    """Add ``--widened``."""
    parser.add_argument(
        "--widened", action="store_true", help="allow for the noise of samples that look alike"
    )


def add_csv(parser: argparse.ArgumentParser) -> None:
    """Add ``--csv FILE``."""
    parser.add_argument(
        "--csv", type=Path, metavar="FILE", help="write the table, with all its rows and digits"
    )


def write_csv(arguments: argparse.Namespace, *results: object) -> None:
    """Write the rows of some results, if ``--csv`` asks for them."""
    if arguments.csv:
        from ..report import spreadsheet

        spreadsheet.write_csv((row for each in results for row in spreadsheet.rows(each)), arguments.csv)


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
    draw_each(plot, [subject], path)


def draw_each(plot: Callable[..., Figure], subjects: Iterable[object], path: Path) -> None:
    """Write one of the plots for each subject, as pages or as numbered files."""
    from ..report.plots.canvas import detached_figure

    _save((plot(subject, figure=detached_figure()) for subject in subjects), path)


def _save(pages: Iterable[Figure], path: Path) -> None:
    from ..report.plots.files import save

    first, *rest = save(pages, path)
    if rest:
        print(f"mcllh: {first} is followed by {listing(rest)}", file=sys.stderr)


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
    _save(pages, arguments.plot)
