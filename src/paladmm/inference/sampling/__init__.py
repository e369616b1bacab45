"""Exact draws from the posterior, for problems that are small enough."""
