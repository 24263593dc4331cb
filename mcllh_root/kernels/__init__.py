"""The compiled kernels, in the fastest build that this processor runs.

The environment variable ``MCLLH_KERNELS`` chooses another: ``portable``, ``avx2`` or ``avx512``.
``_portable.pyi`` describes what every build offers.
"""

from __future__ import annotations

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ..errors import unknown_name

try:
    from ._portable import supported_builds
except ModuleNotFoundError:
    # Python prefers a checkout in the working directory to an installed copy.
    raise ImportError(
        f"the kernels in {__path__[0]} are not compiled: run `pip install -e .` in that checkout, or "
        "start Python in another directory"
    ) from None

BUILDS = tuple(name for name in supported_builds() if find_spec(f"._{name}", __name__))
BUILD = os.environ.get("MCLLH_KERNELS", "").strip().lower() or BUILDS[0]
if BUILD not in BUILDS:
    raise unknown_name("kernel build", BUILD, BUILDS, "MCLLH_KERNELS that this processor runs")

if TYPE_CHECKING:
    from . import _portable as kernels
else:
    kernels = import_module(f"._{BUILD}", __name__)

__all__ = ["BUILD", "BUILDS", "kernels"]
