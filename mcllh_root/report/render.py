"""Show any result. Importing the layouts registers them."""

from __future__ import annotations

from . import denoising, diagnosis, fits, limits, postfit, scans, toys  # noqa: F401
from .blocks import blocks, html, text


def as_text(result: object) -> str:
    """Give a result for a terminal."""
    return text(blocks(result))


def as_html(result: object) -> str:
    """Give a result for a notebook."""
    return html(blocks(result))
