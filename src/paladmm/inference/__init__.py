"""Solving without a trained model."""
