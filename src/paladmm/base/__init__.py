"""Errors, limits, per-sample arithmetic, recorded arguments and stopping."""
