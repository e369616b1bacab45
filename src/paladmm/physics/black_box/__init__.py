"""A solver that is any function of one signal: its differences, its workers and its cache."""
