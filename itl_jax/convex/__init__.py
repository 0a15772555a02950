"""Proximal steps and hard thresholding, which need only products with the dictionary."""
