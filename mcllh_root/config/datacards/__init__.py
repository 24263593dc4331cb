"""Combine's datacards for counting and TH1 analyses. docs/datacards.md says what they mean."""

from .reader import read_cards

__all__ = ["read_cards"]
