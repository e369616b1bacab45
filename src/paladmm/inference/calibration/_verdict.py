"""Refusing a fit that does not explain the measurements."""

import math

import numpy as np
import torch

from paladmm.base._batches import nan_to_zero, per_sample
from paladmm.base._errors import InputError
from paladmm.models._solving import flat_physics, kind_of
from paladmm.solvers.judging._fit import fails_to_explain

from ._misfits import Misfits


def require_a_fit(misfits: Misfits, point: np.ndarray) -> None:
    residuals, y = misfits.residuals(point), misfits.y
    readings = misfits.in_residuals_units(y - y.nanmean() if not y.is_complex() else y)
    misfit, spread = (math.sqrt(np.mean(values**2)) for values in (residuals, readings))
    if fails_to_explain(misfit, _noise(misfits, point, residuals), spread, residuals.size):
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
    sigma = None if y.isnan().any() else physics.estimate_noise(received)
    sigma = kind_of(model).usual_sigma(physics, received) if sigma is None else sigma
    if sigma is None:
        step = 1 + y.is_complex()
        return math.sqrt(np.mean((residuals[:, step:] - residuals[:, :-step]) ** 2) / 2)
    sigma = gain * (per_sample(sigma, y) if sigma.ndim == 1 else sigma).expand(y.shape)
    return math.sqrt(np.mean(misfits.in_residuals_units(sigma.nan_to_num(0, 0).to(y.dtype)) ** 2))
