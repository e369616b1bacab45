"""Recorrupted pairs (Pang, Zheng, Quan and Ji, 2021): an error in F(x̂) that needs no x.

With y = F(x) + w, and fresh noise n of w's law, the noises of y + αn and of y − n/α are
uncorrelated. So if x̂ is solved from the first, ‖F(x̂) − (y − n/α)‖² has the mean
‖F(x̂) − F(x)‖² + (1 + 1/α²)‖σ‖².
"""

import zlib

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import per_sample
from paladmm.models._model import Model
from paladmm.models._solving import as_received
from paladmm.solvers.posing._problem import Problem
from paladmm.solvers.posing._readings import Readings

from ._base import unit_noise
from ._batch import Batch, model_for

ALPHA = 0.5
FIXED_DRAW = 0


def fingerprints(y: Tensor) -> list[int]:
    """Returns a number for each sample, to seed draws that depend on no batch and no rank."""
    return [zlib.crc32(row) for row in np.ascontiguousarray(y.numpy(force=True))]


def deviations(batch: Batch) -> Tensor:
    """Returns σ, shaped to broadcast against y. It is one number a sample if that will do."""
    assert batch.sigma is not None
    rows = batch.sigma.reshape(len(batch.y), -1)
    return per_sample(rows[:, 0], batch.y) if (rows == rows[:, :1]).all() else batch.sigma


def recorrupted(batch: Batch, draw: int = FIXED_DRAW) -> Batch:
    """Returns the batch with y + αn. A sample's n depends on that sample and on `draw` alone."""
    y = batch.y
    each = (np.random.default_rng([key, draw]) for key in fingerprints(y))
    noise = torch.stack([unit_noise(random, y[0]) for random in each]).to(y)
    return batch._replace(y=y + ALPHA * deviations(batch).nan_to_num(posinf=0) * noise)


def as_given(model: Model, batch: Batch, noisier: Problem) -> Readings:
    """Returns y and σ before the noise was added, as the model receives them."""
    readings = Readings(noisier.readings.physics, batch.y, deviations(batch))
    return as_received(model_for(model, batch), readings)


def estimated_error(
    model: Model, batch: Batch, noisier: Problem, first: Tensor, second: Tensor
) -> Tensor:
    """Returns an unbiased estimate of the mean of |F(x̂) − F(x)|², where x̂ is `second`.

    That was solved from y + αn, and `first` from y. Terms whose means are known have been replaced
    by those means, which leaves far less scatter than the loss has.
    """
    physics, y, sigma = as_given(model, batch, noisier)
    assert sigma is not None
    explained, noise = physics(second), (noisier.readings.y - y) / ALPHA
    followed = ((explained - physics(first)) * noise.conj()).real
    errors = (explained - y).abs().square() + 2 / ALPHA * followed - sigma.square()
    return errors.where(sigma.isfinite(), torch.nan).flatten(1).nanmean(1)
