"""Exact, fast likelihoods for limited Monte Carlo, straight from ROOT files.

Each public name is imported when it is first used, so that ``import mcllh_root`` costs almost nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__
from .errors import AnalysisWarning, InputError

__all__ = [
    "AnalysisWarning",
    "Dataset",
    "FitError",
    "InputError",
    "Likelihood",
    "__version__",
    "bias_test",
    "build",
    "calibrate",
    "denoise",
    "diagnose",
    "distributions",
    "export",
    "fit",
    "fit_resimulated",
    "get_method",
    "load",
    "logl_bins",
    "plots",
    "read_data",
    "read_dataset",
    "scan",
    "studies",
    "upper_limits",
]

_HOMES = {
    "Dataset": "histograms.dataset",
    "Likelihood": "model.likelihood",
    "get_method": "model.methods",
    "logl_bins": "model.plain",
    "read_data": "io.read",
    "read_dataset": "io.read",
    "load": "config.api",
    "build": "config.api",
    "export": "exporting",
    "fit": "inference.fit.result",
    "FitError": "inference.minimise.profile",
    "scan": "inference.scan",
    "denoise": "denoising",
    "diagnose": "inference.diagnosis",
    "calibrate": "inference.toys.calibration",
    "bias_test": "inference.toys.bias",
    "fit_resimulated": "inference.resimulation.fit",
    "upper_limits": "signal_points",
}

if TYPE_CHECKING:
    from . import distributions, plots, studies
    from .config.api import build, load
    from .denoising import denoise
    from .exporting import export
    from .histograms.dataset import Dataset
    from .inference.diagnosis import diagnose
    from .inference.fit.result import fit
    from .inference.minimise.profile import FitError
    from .inference.resimulation.fit import fit_resimulated
    from .inference.scan import scan
    from .inference.toys.bias import bias_test
    from .inference.toys.calibration import calibrate
    from .io.read import read_data, read_dataset
    from .model.likelihood import Likelihood
    from .model.methods import get_method
    from .model.plain import logl_bins
    from .signal_points import upper_limits
else:  # hidden from type checkers, so that they report a misspelt name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(f".{_HOMES.get(name, name)}", __name__)
        value = globals()[name] = getattr(module, name) if name in _HOMES else module
        return value


def __dir__() -> list[str]:
    return list(__all__)
