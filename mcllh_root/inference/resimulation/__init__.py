"""Fits that simulate anew at every point."""
