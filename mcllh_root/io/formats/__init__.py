"""A `Tree` for each way in which events are kept."""
