"""The minimiser, the profile above it, and what a fit gives through those."""
