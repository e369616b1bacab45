"""Proximal operators and learned denoisers."""
