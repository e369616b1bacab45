"""The one definition of a diverged sample."""

import torch
from torch import Tensor

from paladmm._batches import mean_square
from paladmm.physics._base import Physics

_WORSE_THAN_START = 10.0
_WORSE_THAN_NOTHING = 1.5
_RELATIVE_SLACK = 1e-2
_ABSOLUTE_SLACK = 1e-4
_LARGEST_GROWTH = 1e6


@torch.no_grad()
def diverged(physics: Physics, x: Tensor, x0: Tensor, y: Tensor) -> Tensor:
    """Which samples are not finite, are vast, or fit y far worse than where they started.

    A good estimate can fit worse than x₀, which may hold y's noise; the slack allows for that.
    A strong prior fits much worse than x₀, but it shrinks x, which a blow-up does not.
    """
    power = mean_square(y)
    start, end = mean_square(physics(x0) - y), mean_square(physics(x) - y)
    size, first_size = mean_square(x), mean_square(x0)
    near_start = end <= _WORSE_THAN_START * start + _RELATIVE_SLACK * power + _ABSOLUTE_SLACK
    explains = end <= _WORSE_THAN_NOTHING * torch.maximum(start, power) + _ABSOLUTE_SLACK
    bounded = size <= _LARGEST_GROWTH * (1 + first_size + power)
    return ~((near_start | (size <= first_size)) & explains & bounded & end.isfinite())
