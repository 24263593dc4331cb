"""HistFactory workspaces in pyhf's JSON, with their patches. docs/datacards.md says what they mean."""

from .reader import read_workspace

__all__ = ["read_workspace"]
