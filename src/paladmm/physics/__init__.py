"""Measurement operators F, and the derivatives of the misfit ½‖F(x) − y‖²."""
