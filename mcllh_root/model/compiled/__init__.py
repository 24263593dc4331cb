"""A description as flat tables for the kernels, and what those give at a point."""
