"""Exact, fast likelihoods for limited Monte Carlo, straight from ROOT files.

Each public name is imported when it is first used, so that ``import mcllh_root`` costs almost nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import AnalysisWarning, InputError

if TYPE_CHECKING:
    pass

_HOMES = {
    "Dataset": "model.dataset",
    "Likelihood": "model.likelihood",
    "get_method": "model.methods",
    "logl_bins": "model.plain",
    "read_data": "io.read",
    "read_dataset": "io.read",
    "load": "config.api",
    "build": "config.api",
    "fit": "inference.fit",
    "scan": "inference.scan",
    "diagnose": "inference.diagnosis",
    "calibrate": "inference.calibration",
    "fit_resimulated": "inference.resimulation",
}
_SUBMODULES = ("distributions", "plots", "studies")

__all__ = ["AnalysisWarning", "InputError", "__version__"]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_HOMES, *_SUBMODULES})
