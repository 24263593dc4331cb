"""Templates that are saved in a ROOT file."""
