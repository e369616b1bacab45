"""The linearised posterior at the end of `invert`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from paladmm.base._batches import on_device_of
from paladmm.physics._named import WHOLE
from paladmm.posing._problem import Problem

from ._gauss_newton import Iterate
from ._unknowns import Unknowns

_CONFOUNDED = 1e9  # a variance, over what it would be if all the other unknowns were known


@dataclass(frozen=True)
class Posterior:
    """A Gaussian in u, entry by entry, and what else the figure shows."""

    unknowns: Unknowns
    is_named: bool  # whether the user's signal is a dict
    like: Tensor  # has its precision and device
    u: np.ndarray
    deviation: np.ndarray
    resolution: np.ndarray
    freedom: float  # of the noise's estimate
    is_sure: bool
    errors: np.ndarray  # the residuals over the noise that was found
    is_wild: np.ndarray
    curve: np.ndarray  # rows of the first field's weight, χ² and the log evidence
    weight: float

    @property
    def std(self) -> np.ndarray:
        return self.deviation * self.unknowns.slope(self.u)

    def interval(self, level: float) -> list[np.ndarray]:
        width = scipy.special.stdtrit(self.freedom, (1 + level) / 2) * self.deviation
        return [self.unknowns.signal(self.u + sign * width) for sign in (-1, 1)]

    def shaped(self, row: np.ndarray) -> Any:
        """Returns a value for each unknown, in the form of the user's x0."""
        parts = self.unknowns.packing.unpack(on_device_of(self.like, torch.from_numpy(row)[None]))
        return {name: part[0] for name, part in parts.items()} if self.is_named else parts[WHOLE][0]


def posterior_at(problem: Problem, unknowns: Unknowns, last: Iterate, is_named: bool) -> Posterior:
    linearised, quadratic, (weight, scale, *_, curve) = last.linearised, last.quadratic, last.choice
    spread = linearised.spread(quadratic, weight, is_final=True)
    knows_noise = problem.readings.sigma is not None
    own = linearised.sensitivity(quadratic.weights) + weight * quadratic.penalty.diagonal()
    own = own + quadratic.precision
    is_open = (spread.variance * own > _CONFOUNDED) & unknowns.is_lone | (own == 0)
    for part in unknowns.fields if is_open.any() else ():  # a lone number may mimic its level
        level = np.zeros(len(own))
        level[part.span] = part.size**-0.5
        variance = level @ linearised.inverse(quadratic, weight)(level)
        is_open[part.span] |= variance * own[part.span].mean() > _CONFOUNDED
    spare = max(1.0, np.count_nonzero(quadratic.weights) - spread.resolution.sum())
    return Posterior(
        unknowns=unknowns,
        is_named=is_named,
        like=problem.x0.real.new_zeros(0),
        u=last.u,
        deviation=np.where(is_open, np.inf, scale * spread.variance**0.5),
        resolution=spread.resolution.clip(0, 1) * ~is_open,
        freedom=np.inf if knows_noise and scale == 1 else spare,
        is_sure=spread.is_sure,
        errors=-last.residual * last.readings.factors / scale,
        is_wild=last.readings.is_wild,
        curve=curve * [last.factor, 1 if knows_noise else scale**-2, 1],
        weight=last.factor * weight,
    )
