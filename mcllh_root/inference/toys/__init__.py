"""Pseudo-experiments that fluctuate both the data and the simulation, for `mcllh_root.calibrate`."""
