"""Whether a picture has been diffused at all. The estimate is too rough to restore by."""

import numpy as np
from torch import Tensor

_BINS = 32
_SIDES = (128, 512)  # the least that tells anything, and the most that is looked at
_UNDIFFUSED = 0.2  # as T: 98% of sharp photographs lie below 0.15
# Below these, edges survive the diffusion, and a diffused picture looks sharp too.
_LEAST_KAPPA, _LEAST_DURATION = 0.5, 0.75


def estimate_duration(picture: np.ndarray) -> float:
    """Returns T, from the spectrum as a power law times the linear response, plus white noise."""
    import scipy.fft
    import scipy.optimize

    height, width = (side - side % _BINS for side in picture.shape[1:])
    power = scipy.fft.dctn(picture.mean(0)[:height, :width], norm="ortho") ** 2
    spectrum = np.log(power.reshape(_BINS, height // _BINS, _BINS, -1).mean((1, 3)) + 1e-12)
    down, across = np.meshgrid(*[np.pi * (np.arange(_BINS) + 0.5) / _BINS] * 2, indexing="ij")
    radius, decay = np.hypot(down, across), 2 * (np.sin(down) ** 2 + np.sin(across) ** 2)

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        level, slope, noise, duration = unknowns
        modelled = np.logaddexp(level - slope * np.log(radius) - duration * decay, noise)
        return (modelled - spectrum)[radius > 0.25]

    return float(scipy.optimize.least_squares(misfit, [-5, 2.5, -8, 1]).x[3])


def looks_undiffused(picture: Tensor, kappa: float, duration: float) -> bool:
    if min(picture.shape[1:]) < _SIDES[0] or kappa < _LEAST_KAPPA or duration < _LEAST_DURATION:
        return False
    top, left = (max(0, side - _SIDES[1]) // 2 for side in picture.shape[1:])
    middle = picture[:, top : top + _SIDES[1], left : left + _SIDES[1]].numpy(force=True)
    return estimate_duration(middle.astype(np.float64)) < _UNDIFFUSED
