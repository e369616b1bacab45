"""Sparse pulses through an optical fiber, in the paper's normalised units."""
