"""Solving without a trained model: `invert` and `solve`."""
