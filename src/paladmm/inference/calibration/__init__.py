"""Fitting a physics' settings to measurements."""
