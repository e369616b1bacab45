"""The built-in problems, each with its physics, data, baselines and figures."""
