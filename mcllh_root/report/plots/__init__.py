"""The figures of results. `mcllh_root.plots` offers them."""
