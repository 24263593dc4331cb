"""The toys' random streams, which are made in `mcllh_root.model.toys`."""

from ...model.toys import stream, whole_number

__all__ = ["stream", "whole_number"]
