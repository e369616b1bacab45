"""The one definition of a diverged sample."""

import torch
from torch import Tensor

from paladmm.base._batches import mean_square
from paladmm.solvers.posing._problem import Problem

_WORSE_THAN_START = 10.0
_WORSE_THAN_NOTHING = 1.5
_RELATIVE_SLACK = 1e-2
_SLACK_IN_UNITS = 1e-4
_LARGEST_GROWTH = 1e6


@torch.no_grad()
def diverged(problem: Problem, x: Tensor) -> Tensor:
    """Returns which samples are not finite, are vast, or fit y far worse than where they started.

    A good estimate can fit worse than x₀, which may hold y's noise; the slack allows for that.
    A strong prior fits much worse than x₀, but it shrinks x, which a blow-up does not.
    """
    physics, x0, y = problem.physics, problem.x0, problem.y
    power, size, first_size = mean_square(y), mean_square(x), mean_square(x0)
    start, end = mean_square(physics(x0) - y), mean_square(physics(x) - y)
    if problem.units is None:  # only the sample itself tells what is large
        slack, usual_size = _SLACK_IN_UNITS * power.where(power > 0, 1), first_size
    else:
        slack = torch.full_like(power, _SLACK_IN_UNITS * problem.units.y**2)
        usual_size = first_size + problem.units.x**2 * (1 + power / problem.units.y**2)
    near_start = end <= _WORSE_THAN_START * start + _RELATIVE_SLACK * power + slack
    explains = end <= _WORSE_THAN_NOTHING * torch.maximum(start, power) + slack
    bounded = size.isfinite() & ((size <= _LARGEST_GROWTH * usual_size) | (usual_size == 0))
    return ~((near_start | (size <= first_size)) & explains & bounded & end.isfinite())
