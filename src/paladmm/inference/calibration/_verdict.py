"""Refusing a fit that does not explain the measurements."""

import math

import numpy as np
import torch

from paladmm.base._batches import nan_to_zero, per_sample
from paladmm.base._errors import InputError
from paladmm.models._solving import flat_physics
from paladmm.solvers.judging._fit import above_the_noise

from ._misfits import Misfits

_FAR_ABOVE = 3.0  # times the noise
_UNEXPLAINED = 0.15  # or it does not fit, with that share of the signal's power left
_NEGLIGIBLE = 0.03  # of y's spread, which any model may miss by


def require_a_fit(misfits: Misfits, point: np.ndarray) -> None:
    residuals, y = misfits.residuals(point), misfits.y
    readings = misfits.in_residuals_units(y - y.nanmean() if not y.is_complex() else y)
    misfit, spread = (math.sqrt(np.mean(values**2)) for values in (residuals, readings))
    noise = _noise(misfits, point, residuals)
    excess, signal = misfit**2 - noise**2, max(spread**2 - noise**2, 0.0)
    is_above = bool(above_the_noise(misfit**2 / (noise**2 or 1e-300), residuals.size))
    is_poor = misfit > _FAR_ABOVE * noise or (is_above and excess > _UNEXPLAINED * signal)
    if is_poor and misfit > _NEGLIGIBLE * spread:
        raise InputError(
            f"the best fit misses by {misfit / spread:.0%} of y, far above its noise; its values "
            f"mean nothing and no model was written; name more settings to fit (such as gain, "
            f"phase and delay), start nearer with --set, or check that x belongs to y"
        )


@torch.no_grad()
def _noise(misfits: Misfits, point: np.ndarray, residuals: np.ndarray) -> float:
    """Returns σ as y shows it, else as the model was trained for, else the white residual."""
    model, y = misfits.at(point), misfits.y
    physics, gain = flat_physics(model), abs(model.receiver.gain)
    received = model.receiver.undo(nan_to_zero(y))
    snr_db = model.domain.snr_db[0] if model.domain and model.domain.snr_db else physics.own_snr_db
    sigma = None if y.isnan().any() else physics.estimate_noise(received)
    if sigma is None and model.geometry is not None:
        sigma = model.geometry.noise.of(physics, received)
    elif sigma is None and snr_db is not None:
        sigma = physics.noise_std(received, snr_db)
    if sigma is None:
        step = 1 + y.is_complex()
        return math.sqrt(np.mean((residuals[:, step:] - residuals[:, :-step]) ** 2) / 2)
    sigma = gain * (per_sample(sigma, y) if sigma.ndim == 1 else sigma).expand(y.shape)
    return math.sqrt(np.mean(misfits.in_residuals_units(sigma.nan_to_num(0, 0).to(y.dtype)) ** 2))
