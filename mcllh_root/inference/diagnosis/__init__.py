"""Whether the simulation's error matters, whether a method can handle it, and what would help."""

from .result import Diagnosis
from .run import METHODS, diagnose

__all__ = ["METHODS", "Diagnosis", "diagnose"]
