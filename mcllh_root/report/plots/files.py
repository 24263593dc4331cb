"""Figures as files."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError
from .canvas import require_libraries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 120


def save(figures: Figure | Iterable[Figure], path: str | os.PathLike[str]) -> list[Path]:
    """Write figures as the pages of one PDF, or as numbered pictures.

    Parameters
    ----------
    figures
        One or several, such as those of `stack_pages`.
    path
        Its ending gives the format. After ``fit.png`` come ``fit_2.png``, ``fit_3.png`` and so on.

    Returns
    -------
    list of pathlib.Path
        The files that were written.
    """
    require_libraries()
    from matplotlib.backends.backend_pdf import PdfPages

    first, written = Path(path), list[Path]()
    pages = figures if isinstance(figures, Iterable) else [figures]
    try:
        if first.suffix.lower() == ".pdf":
            with PdfPages(first) as document:
                for figure in pages:
                    document.savefig(figure)
                    written = [first]
            return written
        for number, figure in enumerate(pages, 1):
            if first.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
                raise InputError(f"{first} must end in a format of pictures, such as .png, .pdf or .svg")
            written.append(first.with_stem(f"{first.stem}_{number}") if number > 1 else first)
            figure.savefig(written[-1], dpi=_DOTS_PER_INCH)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or first}: {error.strerror or error}") from None
    return written
