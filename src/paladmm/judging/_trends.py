"""Telling a smooth misfit from correlated noise, by the residuals' spectrum (Whittle, 1953).

A misfit under white noise is strong at low frequencies, and has a flat floor. Noise that is passed
on from reading to reading goes on falling up to the highest frequency.
"""

import numpy as np
import scipy.fft

_MARGIN = 2.0  # in −2 log likelihood
_MOST_LINES = 256


def is_a_trend(lines: np.ndarray, fitted: float) -> bool:
    """`lines` are rows of residuals, with NaN for a gap.

    The fit has taken out about the `fitted` share of the frequencies, from the lowest up.
    """
    some = [line[~np.isnan(line)] for line in lines[:: 1 + len(lines) // _MOST_LINES]]
    if not (some := [line for line in some if len(line) > 2]):
        return False
    powers = np.concatenate([scipy.fft.dct(line, norm="ortho")[1:] ** 2 for line in some])
    angles = np.concatenate([np.pi * np.arange(1, len(line)) / len(line) for line in some])
    if not (is_left := angles >= np.pi * fitted).any():
        return False
    powers, angles = powers[is_left], angles[is_left]
    steps = 2 - 2 * np.cos(angles)  # the spectrum of neighbours' differences

    def deviance(spectrum: np.ndarray) -> float:
        return float(len(powers) * np.log(np.mean(powers / spectrum)) + np.log(spectrum).sum())

    as_noise = min(deviance(1 / (steps + corner)) for corner in np.geomspace(1e-6, 10, 30))
    as_misfit = min(deviance(1 + (corner / steps) ** 2) for corner in np.geomspace(1e-6, 10, 30))
    return as_misfit < as_noise - _MARGIN
