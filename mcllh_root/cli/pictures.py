"""The ``--plot`` option that ``fit``, ``scan`` and ``diagnose`` share."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")


def add_plot(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add ``--plot FILE``."""
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"{purpose}, in a PNG, PDF or SVG file")


def check(path: Path | None, suffixes: tuple[str, ...] = PICTURES) -> None:
    """Refuse, before any work is done, a file that could not be drawn or written."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    from ..plots.canvas import require_libraries

    require_libraries()


def save(figure: Figure, path: Path) -> None:
    """Write the picture."""
    figure.savefig(path, dpi=130)
