"""Binnings, histograms of any library, and the datasets and counts that are made of them."""
