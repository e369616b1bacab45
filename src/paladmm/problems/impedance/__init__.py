"""Electrical impedance tomography, and the Kuopio Tomography Challenge."""
