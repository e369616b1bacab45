"""Whole runs, from Hydra's configs: what `train` and `eval` do, in Python too."""
