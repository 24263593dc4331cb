"""Figures as files."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from ..._files import replacing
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
    with ExitStack() as drafts:  # so that no old page goes before all new ones are there
        if first.suffix.lower() == ".pdf":
            # Matplotlib cannot close a PDF that it has failed to write.
            with PdfPages(content := io.BytesIO()) as document:
                for figure in pages:
                    document.savefig(figure)
                    written = [first]
            for file in written:
                drafts.enter_context(replacing(file)).write_bytes(content.getvalue())
            return written
        for number, figure in enumerate(pages, 1):
            if (kind := first.suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
                raise InputError(f"{first} must end in a format of pictures, such as .png, .pdf or .svg")
            written.append(first.with_stem(f"{first.stem}_{number}") if number > 1 else first)
            figure.savefig(drafts.enter_context(replacing(written[-1])), format=kind, dpi=_DOTS_PER_INCH)
    return written
