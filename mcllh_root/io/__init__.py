"""Reading of trees, histograms and saved templates."""
