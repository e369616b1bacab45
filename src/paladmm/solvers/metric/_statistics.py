"""Finding the fields' Gaussian and the noise, from training signals."""

import itertools
import math

import torch
from torch import Tensor

from paladmm.base._batches import neighbourhood_mean

from ._coordinates import COSINE, PERIODIC, Blocks, Whitening
from ._metric import principal_axes
from ._noise import Noise

_BLENDS = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_MOST_ENTRIES = 2**22  # of the covariance's axes
_LEAST_VARIANCE, _LEAST_ENVELOPE = 1e-7, 0.05


def _envelopes(changes: Tensor) -> list[Tensor]:
    """Returns a flat envelope; and the signals' own, if they vary much more in some places."""
    variance = neighbourhood_mean(neighbourhood_mean(changes.square().mean(0, True)))[0]
    uneven = variance.sqrt().clamp(min=_LEAST_ENVELOPE)
    return [torch.ones_like(uneven), uneven][: 1 + bool(uneven.max() > 2 * uneven.min())]


def find_whitening(
    training: Tensor, validation: Tensor, most_axes: int = 1024, blocks: Blocks | None = None
) -> Whitening:
    """Returns a Gaussian that blends the signals' covariance with a simpler, stationary one.

    The blend, the basis and the envelope are those that make the validation fields most likely.
    """
    mean, best, found = training.mean(0), math.inf, {}
    size, blocks = mean.numel(), blocks or Blocks()
    for basis, envelope in itertools.product((COSINE, PERIODIC), _envelopes(training - mean)):
        changes = ((fields - mean) / envelope for fields in (training, validation))
        seen, unseen = (blocks.transform(change, basis) for change in changes)
        spectrum = (seen.square().mean(0) + _LEAST_VARIANCE).sqrt()
        seen, unseen = (seen / spectrum).flatten(1), (unseen / spectrum).flatten(1).double()
        values, axes = principal_axes(
            seen / len(seen) ** 0.5, max(1, min(most_axes, _MOST_ENTRIES // size))
        )
        within, others = (unseen @ axes).square().mean(0), max(1, size - len(values))
        outside = (unseen.square().sum(1).mean() - within.sum()).clamp(min=0)
        left = (seen.double().square().sum(1).mean() - values.sum()).clamp(min=0) / others
        for blend in _BLENDS:
            along, across = values.lerp(torch.ones_like(values), blend), left + blend * (1 - left)
            deviance = 2 * (spectrum * envelope).double().log().sum()
            deviance += (along.log() + within / along).sum()
            deviance += (size - len(values)) * across.log() + outside / across
            if deviance < best:
                rank = len(values) * (blend < 1)
                best, found = deviance.item(), {"basis": torch.tensor(float(basis))}
                found |= {"envelope": envelope, "spectrum": spectrum, "axes": axes[:, :rank]}
                found |= {"stretches": along[:rank].sqrt(), "elsewhere": across.sqrt()}
    return Whitening(blocks, mean=mean, **found).to(training.dtype)


def noise_of_pairs(residuals: Tensor, y: Tensor) -> Noise:
    """Returns the noise that the residuals y − F(x) show, with NaN for a missing reading."""
    present = ~residuals.isnan()
    wide = residuals.nan_to_num().to(torch.promote_types(residuals.dtype, torch.float64))
    counts = present.sum(0, keepdim=True).clamp(min=1)
    bias = wide.sum(0, keepdim=True) / counts
    variance = ((wide - bias).abs().square() * present).sum(0, keepdim=True) / counts
    bias = bias.where(bias.abs().square() > 9 * variance / counts, 0)  # three standard errors
    # A few samples tell little of one reading. The typical reading then stands in.
    typical = variance[variance > 0].median() if variance.any() else variance.sum()
    chance = (variance / typical).log().abs() < 3 * (2 / counts).sqrt()
    variance = variance.where(~chance & (counts > 4), typical)
    size = y.nan_to_num().abs().double().square().mean(0, keepdim=True).sqrt()
    least = 100 * torch.finfo(y.dtype).eps * size
    sigma = variance.sqrt().maximum(least.maximum(1e-3 * typical.sqrt()))
    parts = torch.view_as_real(bias) if bias.is_complex() else bias[..., None]
    return Noise(sigma=sigma.where(sigma > 0, torch.inf), bias=parts).to(y.real.dtype)
