"""Finding the measurements that do not belong to the signals that they are paired with."""

import warnings

import numpy as np

_LEAST_FACTOR, _MOST_FACTOR = 2.5, 20.0
_DEVIATIONS = 6.0
_NORMAL_GAP = 0.607  # between a Gaussian's 10% and 25% quantiles, in standard deviations
_UNEXPLAINED = 0.1
_FEWEST_PAIRS = 8


def mismatched_pairs(
    y: np.ndarray, predicted: np.ndarray, sigma: np.ndarray | float = 1.0
) -> np.ndarray:
    """Returns a mask of the pairs in which y cannot be a measurement of x; `predicted` is F(x).

    Such a pair's residual is far larger than the others'. It is also not small beside what sets
    y and F(x) apart from the usual readings, as it would be if the pair were only noisier.
    """
    if len(y) < _FEWEST_PAIRS:
        return np.zeros(len(y), bool)
    with warnings.catch_warnings(action="ignore"):  # of readings that are missing throughout
        sigma = np.broadcast_to(np.where(np.isfinite(sigma), sigma, np.nan), y.shape)
        residuals, measured, simulated = (
            abs(part - _median(part)) / sigma for part in (y - predicted, y, predicted)
        )
        unit = np.fmax(_median(residuals), 1e-3 * np.nanmean(simulated, 0))

        def size(part: np.ndarray) -> np.ndarray:
            scaled = np.where((unit > 0) & ~np.isnan(residuals), part / unit, np.nan)
            return np.sqrt(np.nanmean(np.square(scaled, dtype=float).reshape(len(y), -1), 1))

        misfit, contrast = size(residuals), np.hypot(size(measured), size(simulated))
        # Low quantiles still describe the right pairs if a dropped row has shifted most others.
        lowest, usual = np.nanquantile(misfit.clip(1e-2), [0.1, 0.25])
    spread = np.log(usual / lowest) / _NORMAL_GAP
    factor = np.exp(_DEVIATIONS * spread).clip(_LEAST_FACTOR, _MOST_FACTOR)
    return (misfit > factor * usual) & (misfit**2 > _UNEXPLAINED * contrast**2)


def _median(rows: np.ndarray) -> np.ndarray:
    real = np.nanmedian(rows.real, 0)
    return real + 1j * np.nanmedian(rows.imag, 0) if np.iscomplexobj(rows) else real
