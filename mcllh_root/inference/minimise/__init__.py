"""The highest maximum of a likelihood, its covariance and its profiles."""
