"""Take the simulation's noise out of shape variations. The result is another ordinary model."""

from .result import Denoised
from .run import denoise
from .warning import noise_warning

__all__ = ["Denoised", "denoise", "noise_warning"]
