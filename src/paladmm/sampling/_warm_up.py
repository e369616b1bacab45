"""Finding the mode, and the coordinates in which the posterior is close to a unit Gaussian."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.metric._metric import Secants

from ._target import BudgetSpent, Target

_PRIOR_DRAWS, _STARTS = 4096, 20
_LONGEST_STEP = 1.0  # in deviations of the prior
_SETTLED = 1e-3  # a fall of the potential
_PROBES_AN_UNKNOWN = 4
_TRUST = 0.3  # the earlier coordinates count as so many draws for each unknown


class Frame(NamedTuple):
    """u = centre + root · z."""

    centre: Tensor
    root: Tensor

    def point(self, z: Tensor) -> Tensor:
        return self.centre + z @ self.root.T

    def of(self, u: Tensor) -> Tensor:
        return torch.linalg.solve(self.root, (u - self.centre).T).T


def _power(matrix: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=1e-12) ** power) @ vectors.T


def prior_frame(draws: Tensor) -> Frame:
    """Returns the prior's median and covariance, with the tails of a heavy one cut off."""
    low, centre, high = draws.quantile(draws.new_tensor([0.01, 0.5, 0.99]), 0)
    tame = draws.clamp(low, high)
    correlation = torch.atleast_2d(torch.corrcoef(tame.T))
    return Frame(centre, tame.std(0)[:, None] * _power(correlation, 0.5))


def laplace_frame(target: Target, gradients: int) -> Frame:
    """Returns the mode, with the covariance of the posterior as it is linearised there."""
    draws = target.coordinates.draw(_PRIOR_DRAWS)
    frame, end = prior_frame(draws), target.spent + gradients
    target.limit = target.spent + gradients // 2
    starts = torch.cat([frame.centre[None], draws[:_STARTS]])
    start = next((u for u in starts if target(u)[0].isfinite()), None)
    if start is None:
        raise InputError("the physics or its gradient fails at each of 21 draws from the prior")
    mode = _descend(target, Frame(start, frame.root))
    target.limit = end
    probes = min(end - target.spent, max(256, _PROBES_AN_UNKNOWN * len(mode)))
    information = frame.root.T @ target.information(mode, probes) @ frame.root
    return Frame(mode, frame.root @ _power(information + torch.eye(len(mode)), -0.5))


def _descend(target: Target, frame: Frame) -> Tensor:
    """Returns the mode, by L-BFGS. SciPy's would end at the first solve that fails."""
    z, secants, length, scale = torch.zeros_like(frame.centre)[None], Secants(), 1.0, 1.0
    with contextlib.suppress(BudgetSpent):
        value, slope = target(frame.centre)
        falls = [math.inf] * 10
        while sum(falls[-10:]) > _SETTLED and length > 1e-12:
            gradient = (slope @ frame.root)[None]
            step = -secants.solve(gradient, 0.0, _times(scale))
            step *= length * (_LONGEST_STEP / step.abs().max()).clamp(max=1)
            new_value, new_slope = target(frame.point(z + step)[0])
            if new_value.isfinite():
                secants.add(step, change := ((new_slope - slope) @ frame.root)[None])
                if (curvature := (step * change).sum()) > 0:
                    scale = (curvature / change.square().sum()).item()
            if new_value < value:
                falls.append((value - new_value).item())
                z, value, slope, length = z + step, new_value, new_slope, 1.0
            else:
                length /= 4
    return frame.point(z)[0]


def _times(factor: float) -> Callable[[Tensor], Tensor]:
    return lambda v: factor * v


def refined(frame: Frame, draws: Tensor) -> Frame:
    """Returns the draws' own coordinates, held towards the earlier ones while they are few."""
    z, size = frame.of(draws), draws.shape[1]
    if len(z) < 8:
        return frame
    held = _TRUST * size + 5
    covariance = (len(z) * torch.atleast_2d(z.T.cov()) + held * torch.eye(size)) / (len(z) + held)
    return Frame(draws.mean(0), frame.root @ _power(covariance, 0.5))
