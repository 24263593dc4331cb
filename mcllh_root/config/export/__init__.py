"""Write a model as a pyhf workspace or as a Combine datacard. docs/datacards.md says what each can hold."""

from .files import Written, write_model

__all__ = ["Written", "write_model"]
