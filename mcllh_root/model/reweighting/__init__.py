"""Factors on single events that depend on the parameters."""
