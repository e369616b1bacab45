"""Whether a measurement is of the kind that a model was trained for."""

from typing import NamedTuple

import torch
from torch import Tensor

from paladmm._batches import mean_square, squared_norm
from paladmm.solvers._model import Model

_TOO_NOISY = 1.3
_TOO_QUIET = 0.6
_TOO_WELL_FITTED = 0.25  # without an estimate of the noise; a solver fits part of it
_TOO_LARGE = 2.0
_TOO_SMALL = 0.1
_ENOUGH_VALUES = 64  # with fewer, the noise cannot be judged


class Fit(NamedTuple):
    summary: str
    concerns: list[str]


def describe_snr(snr_db: list[float] | None) -> str:
    if snr_db is None:
        return "an unknown SNR"
    return f"{snr_db[0]:g} dB" if snr_db[0] == snr_db[1] else f"{snr_db[0]:g} to {snr_db[1]:g} dB"


@torch.no_grad()
def assess_fit(model: Model, estimate: Tensor, y: Tensor) -> Fit:
    assert model._domain is not None
    physics, snr_db = model.physics, model._domain.snr_db
    explained = physics(estimate)
    root_count = y[0].numel() ** 0.5
    residual = squared_norm(explained - y).sqrt() / root_count
    summary = f"misfit {residual.mean() * root_count:.3g}"

    rms, (low, high) = mean_square(y).sqrt(), model._domain.measurement_rms
    scale = f"its scale is not the training data's (RMS {low:.2g} to {high:.2g})"
    faults = {scale: (rms > _TOO_LARGE * high) | (rms < _TOO_SMALL * low)}
    if snr_db is not None:
        most, least = (physics.noise_std(explained, bound) for bound in snr_db)
        norms = dict.fromkeys(f"{sigma.mean() * root_count:.3g}" for sigma in (most, least))
        summary += f", against noise of {' to '.join(norms)} at {describe_snr(snr_db)}"
        if y[0].numel() >= _ENOUGH_VALUES:
            faults |= _noise_faults(residual, physics.estimate_noise(y), least, most)

    concerns, unexplained = [], torch.ones(len(y), dtype=torch.bool)
    for fault, affected in faults.items():  # the first cause found for a capture is the one given
        if count := int((affected & unexplained).sum()):
            concerns.append(fault + (f" ({count} of {len(y)} captures)" if len(y) > 1 else ""))
        unexplained &= ~affected
    return Fit(summary + (f" (mean of {len(y)} captures)" if len(y) > 1 else ""), concerns)


def _noise_faults(
    residual: Tensor, noise: Tensor | None, least: Tensor, most: Tensor
) -> dict[str, Tensor]:
    too_large = "the misfit is too large: it has more noise, another scale or another PDE"
    too_quiet = "it has much less noise than the model was trained for"
    if noise is None:
        return {
            too_large: residual > _TOO_NOISY * most,
            too_quiet: residual < _TOO_WELL_FITTED * least,
        }
    return {
        too_large: residual > _TOO_NOISY * most,
        "it has more noise than the model was trained for": noise > _TOO_NOISY * most,
        too_quiet: noise < _TOO_QUIET * least,
        "the misfit is well above its noise: is it from another PDE, or at another scale?": (
            residual > _TOO_NOISY * noise
        ),
    }
