"""Telling a smooth misfit from correlated noise, by the residuals' spectrum (Whittle, 1953).

A misfit under white noise is strong at low frequencies, and has a flat floor. Noise that is passed
on from reading to reading goes on falling up to the highest frequency.
"""

import numpy as np

_BUMPS = 4.0  # in −2 log likelihood, for the further setting that their spectrum has
_BAND = 0.05  # in the logarithm of the frequency, over which the spectrum is averaged
_CORNERS = np.geomspace(1e-9, 10, 200)[:, None]  # of a spectrum, as squared frequencies
_MOST_LINES = 256


def is_a_trend(lines: np.ndarray, fitted: float) -> bool:
    """`lines` are rows of residuals, with NaN for a gap.

    The fit has taken out about the `fitted` share of the frequencies, from the lowest up.
    """
    import scipy.fft  # restoring with a model does without SciPy, which is slow to import

    some = [line[~np.isnan(line)] for line in lines[:: 1 + len(lines) // _MOST_LINES]]
    if not (some := [line for line in some if len(line) > 2]):
        return False
    powers = np.concatenate([scipy.fft.dct(line, norm="ortho")[1:] ** 2 for line in some])
    angles = np.concatenate([np.pi * np.arange(1, len(line)) / len(line) for line in some])
    if not (is_left := angles >= np.pi * fitted).any():
        return False
    bands = (np.log(np.pi / angles[is_left]) / _BAND).astype(int)
    counts, powers, angles = (
        np.bincount(bands, values)[np.unique(bands)]
        for values in (None, powers[is_left], angles[is_left])
    )
    steps = 2 - 2 * np.cos(angles / counts)  # the spectrum of neighbours' differences

    def deviance(spectra: np.ndarray) -> float:
        """Returns the least, over rows of spectra with any scale."""
        return np.min(counts.sum() * np.log((powers / spectra).sum(-1)) + np.log(spectra) @ counts)

    as_noise = deviance(1 / (steps + _CORNERS))
    as_drift = deviance(1 + (_CORNERS / steps) ** 2)
    as_bumps = deviance(
        1 + np.geomspace(1, 1e12, 25)[:, None, None] * np.exp(-steps / _CORNERS[::4])
    )
    # The fit has also bent the spectrum that is left, by about as much as it took out.
    return min(as_drift, as_bumps + _BUMPS) + max(2, fitted * len(is_left)) < as_noise
