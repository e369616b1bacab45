"""Finding the mode, and the coordinates in which the posterior is close to a unit Gaussian."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.inference.problem._unknowns import parameters
from paladmm.inference.search._least_squares import LeastSquares, descend

from ._target import BudgetSpent, Target

_PRIOR_DRAWS, _SCREENED, _STARTS = 4096, 128, 12  # of which the last are descended from
_RIVAL = math.log(100)  # in the potential, within which another mode matters
_NEGLIGIBLE, _MOST_STEPS = 0.01, 200  # a step, in the posterior's deviations; and how many
_DEPTH = 100.0  # of a floor below the first potential, over that potential's size
_USUAL_STEPS = 25  # for all of which a share must last, if each is to get a Hessian of its own
_SHARES = 4  # of the budget that is left, of which a Hessian may take one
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


def laplace_frame(target: Target, gradients: int) -> tuple[Frame, list[Tensor]]:
    """Returns the best mode with the linearised posterior's covariance, and others about as high.

    It descends from the likeliest of some draws of the prior, for as long as the gradients last.
    """
    draws = target.draw(_PRIOR_DRAWS)
    frame, end = prior_frame(draws), target.spent + gradients
    target.limit = end - min(gradients // 2, target.readings, _probes(len(frame.centre)))
    points = torch.cat([frame.centre[None], draws[: min(_SCREENED, gradients // 8)]])
    potentials = torch.stack([target(u)[0] for u in points])
    if not potentials.isfinite().any():
        raise InputError(
            f"the physics or its gradient fails at each of {len(points)} draws from the prior"
            + f": {target.troubles.first}" * bool(target.troubles.first)
        )
    modes = []
    with contextlib.suppress(BudgetSpent):
        for k in potentials.argsort()[: min(_STARTS, int(potentials.isfinite().sum()))]:
            modes.append(_mode(target, Frame(points[k], frame.root)))
    (least, mode), *others = sorted(modes, key=lambda pair: pair[0])
    target.limit = end
    precision = _precision(target, frame, mode, end - target.spent)
    rivals = [u for potential, u in others if potential < least + _RIVAL]
    return Frame(mode, frame.root @ _power(precision, -0.5)), rivals


def _probes(size: int) -> int:
    return max(256, _PROBES_AN_UNKNOWN * size)


class _AsLeastSquares:
    """The potential in the prior's coordinates z, in the form that `invert`'s trust region takes.

    One residual holds the potential, and its row of J the gradient. The other rows are the root of
    the Gauss-Newton Hessian; or, once that is too dear for the budget, of its BFGS update.
    """

    def __init__(self, target: Target, frame: Frame) -> None:
        self._target, self._frame, self._size = target, frame, len(frame.centre)
        self.best, self.least = np.zeros(self._size), math.inf
        self._latest = self._evaluated(self.best)
        self._floor = self.least - _DEPTH * (1 + abs(self.least))
        self._linearised: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def residuals(self, z: np.ndarray) -> np.ndarray:
        if not np.array_equal(z, self._latest[0]):
            self._latest = self._evaluated(z)
        return np.r_[np.sqrt(2 * max(self._latest[1] - self._floor, 0)), np.zeros(self._size)]

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        height, slope = self.residuals(z)[0], self._latest[2]
        self._linearised = z, slope, (hessian := self._hessian(z, slope))
        return np.vstack([slope / (height or 1), _power(torch.from_numpy(hessian), 0.5).numpy()])

    def _evaluated(self, z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        value, slope = self._target(self._frame.point(torch.from_numpy(z)))
        if value < self.least:
            self.best, self.least = z, value.item()
        return z, value.item(), (slope @ self._frame.root).numpy()

    def _hessian(self, z: np.ndarray, slope: np.ndarray) -> np.ndarray:
        affordable = max(1, (self._target.limit - self._target.spent) // _SHARES)
        if self._linearised is None or self._target.readings <= affordable // _USUAL_STEPS:
            point = self._frame.point(torch.from_numpy(z))
            return _precision(self._target, self._frame, point, affordable).numpy()
        earlier, earlier_slope, hessian = self._linearised
        step, change = z - earlier, slope - earlier_slope
        if step @ change <= 0:
            return hessian
        expected = hessian @ step
        gained = np.outer(change, change) / (step @ change)
        return hessian + gained - np.outer(expected, expected) / (step @ expected)


def _mode(target: Target, frame: Frame) -> tuple[float, Tensor]:
    """Returns the least potential, and where it is. A first step is a deviation of the prior."""
    potential = _AsLeastSquares(target, frame)
    start = potential.best
    problem = LeastSquares(
        potential.residuals,
        potential.jacobian,
        parameters(start),
        noise_limits=(0.0, 1.0),
        units=start + 1,
        negligible=_NEGLIGIBLE,
    )
    with contextlib.suppress(BudgetSpent):
        descend(problem, start, _MOST_STEPS)
    return potential.least, frame.point(torch.from_numpy(potential.best))


def _precision(target: Target, frame: Frame, u: Tensor, gradients: int) -> Tensor:
    """Returns the linearised posterior's precision at u, in the prior's coordinates."""
    probes = min(gradients, _probes(len(u)))
    return frame.root.T @ target.information(u, probes) @ frame.root + torch.eye(len(u))


def refined(frame: Frame, draws: Tensor) -> Frame:
    """Returns the draws' own coordinates, held towards the earlier ones while they are few."""
    z, size = frame.of(draws), draws.shape[1]
    if len(z) < 8:
        return frame
    held = _TRUST * size + 5
    covariance = (len(z) * torch.atleast_2d(z.T.cov()) + held * torch.eye(size)) / (len(z) + held)
    return Frame(draws.mean(0), frame.root @ _power(covariance, 0.5))
