"""The statistical model: binning, datasets, priors, methods, parameters and the likelihood."""
