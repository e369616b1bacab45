"""A round's step with each sample's own Jacobian, which moves only what is still in doubt."""

import torch
from torch import Tensor

from paladmm.base._batches import per_sample
from paladmm.physics._base import Linearised

from ._coordinates import Fields

_REACHED = 0.98  # of a bound, by a value that counts as decided
_LEAST = 0.0075  # deviation, over the range between the bounds
_TOGETHER = 25.0  # entries that tend to be wrong together


def doubt(fields: Fields, values: Tensor) -> Tensor:
    """The variance of an entry that has this mean, and is either 0 or at a bound.

    It is largest on an object's edge, and where the prior has hedged its bet.
    """
    bound = _REACHED * fields.high.where(values > 0, fields.low)
    variance = (values * (bound - values)).clamp(min=0)
    for axis in 2 * list(range(2, values.ndim)):
        size = values.shape[axis]
        padded = torch.cat(
            [variance.narrow(axis, 0, 1), variance, variance.narrow(axis, -1, 1)], axis
        )
        variance = (padded.narrow(axis, 0, size) + padded.narrow(axis, 2, size) + 2 * variance) / 4
    return _TOGETHER * (variance + (_LEAST * (fields.high - fields.low)).square())


def newton_step(
    physics: Linearised, y: Tensor, fields: Fields, values: Tensor, precision: Tensor
) -> Tensor:
    """The x-update with M = JᵀJ at `values`, and with ρ = precision / doubt for each entry."""
    values = fields.bounded(values.nan_to_num())
    x = fields.signal(values)
    slope = fields.pull_back(values, torch.ones_like(x))
    variance = doubt(fields, values) / per_sample(precision, values)
    change = physics.posterior_step(x, y, fields.as_given(variance * slope.square()))
    return values + fields.arranged(change) / slope
