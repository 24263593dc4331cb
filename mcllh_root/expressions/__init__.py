"""Expressions in the spelling of ``TTree::Draw`` or of NumPy, parsed and run from a table of operations."""

from .expression import Expression, parse

__all__ = ["Expression", "parse"]
