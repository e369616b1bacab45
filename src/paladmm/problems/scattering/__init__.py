"""Microwave imaging: permittivity from scattered fields."""
