"""Fits, scans, diagnosis, toys and calibration."""
