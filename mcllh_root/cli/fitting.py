"""The options and the failures that ``fit``, ``scan`` and ``diagnose`` share."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from . import common

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

    plot(subject, figure=detached_figure()).savefig(path, dpi=120)
