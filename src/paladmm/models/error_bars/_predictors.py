"""What is known of an estimate without the truth, from which its error is foretold."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from paladmm.base._batches import nan_to_zero, root_mean_square
from paladmm.physics._base import Physics
from paladmm.physics._weighted import misfit_over_noise, readings_in
from paladmm.priors._base import Prior
from paladmm.solvers.metric._coordinates import PLAIN
from paladmm.solvers.metric._geometry import Geometry
from paladmm.solvers.metric._spread import posterior_variance
from paladmm.solvers.posing._problem import Scale, pose
from paladmm.solvers.posing._readings import Readings

_MOST_CHANNELS = 4  # a longer first axis is part of the grid, unless the signal is a picture
_TINY = 1e-30
_ROUNDING = 8  # times the precision


class Predictors(NamedTuple):
    """Maps are planes of shape (B, channels, *grid), and everything is on the CPU."""

    estimate: Tensor  # in the user's units, within the bounds
    values: Tensor  # the estimate as the network sees it
    numbers: Tensor  # (B, n), of the whole sample. The first is the logarithm of its misfit.
    noise: Tensor  # the logarithm of each sample's noise if y shows it, or else of its misfit
    slope: Tensor | None = None  # of the estimate by the values, where they differ
    log_spread: Tensor | None = None  # of the values' deviation in the linearised posterior
    pull: Tensor | None = None  # the step that the readings still ask for, over that deviation

    def rounding(self) -> Tensor:
        """Returns how far the estimate may be from an exact value, such as a bound."""
        size = self.estimate.abs() if self.slope is None else self.estimate.abs() + self.slope
        return _ROUNDING * torch.finfo(size.dtype).eps * size


class Example(NamedTuple):
    predictors: Predictors
    truth: Tensor  # as planes

    def errors(self) -> Tensor:
        """Returns the truth less the estimate, beyond rounding."""
        errors, rounding = self.truth - self.predictors.estimate, self.predictors.rounding()
        return errors - errors.clamp(-rounding, rounding)


class View(Protocol):
    """How a model's signals become planes of real numbers, and what bounds them."""

    has_places: bool  # whether an entry's place on the grid can matter

    def planes(self, x: Tensor) -> Tensor: ...

    def signal(self, planes: Tensor, like: Tensor) -> Tensor:
        """Returns the inverse of `planes`."""

    def values(self, x: Tensor) -> Tensor:
        """Returns the planes as the network sees them."""
        return self.planes(x)

    def bounded(self, x: Tensor) -> Tensor: ...

    def predictors(self, x: Tensor, readings: Readings) -> Predictors: ...


def _joined(columns: list[Tensor]) -> Tensor:
    return torch.cat([column.cpu().float().reshape(len(column), -1) for column in columns], 1)


class PlainView(View):
    """For a model without a metric, whose signals may come in any size."""

    def __init__(
        self, scale: Scale, physics: Physics, prior: Prior, clamp: list[float] | None
    ) -> None:
        self._scale, self._prior, self._clamp = scale, prior, clamp
        self._is_picture, self.has_places = physics.file_kind == "image", physics.tile_halo is None

    def planes(self, x: Tensor) -> Tensor:
        has_channels = x.ndim > 2 and (self._is_picture or x.shape[1] <= _MOST_CHANNELS)
        grid = x.shape[1 + has_channels :][-3:]
        parts = torch.stack([x.real, x.imag], 1) if x.is_complex() else x
        return parts.reshape(len(x), -1, *grid)

    def signal(self, planes: Tensor, like: Tensor) -> Tensor:
        if like.is_complex():
            return torch.complex(*planes.reshape(len(like), 2, *like.shape[1:]).unbind(1))
        return planes.reshape(like.shape)

    def bounded(self, x: Tensor) -> Tensor:
        x = self._prior.feasible(x)
        return x if self._clamp is None or x.is_complex() else x.clamp(*self._clamp)

    def predictors(self, x: Tensor, readings: Readings) -> Predictors:
        physics, y = readings.physics.for_solver(nan_to_zero(readings.y))
        size = root_mean_square(y).clamp(min=_TINY).log()
        noise, features = physics.estimate_noise(y), physics.solver_features(y)
        posed, weighted_y = self._scale.weigh(readings)
        misfit = misfit_over_noise(posed, x, weighted_y).clamp(min=_TINY).log()
        noise = size * math.nan if noise is None else noise.clamp(min=_TINY).log()
        gaps = readings.y.isnan().flatten(1).float().mean(1)
        numbers = _joined([misfit, size, gaps, noise, *([] if features is None else [features])])
        level = noise.where(noise.isfinite(), misfit).cpu().float().nan_to_num()
        estimate = self.planes(self.bounded(x)).cpu()
        return Predictors(estimate, estimate, numbers, level)


class MetricView(View):
    """For a model in a metric, which knows how the noise and the gaps widen its posterior."""

    has_places = True

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry

    def planes(self, x: Tensor) -> Tensor:
        return self._geometry.fields.arranged(x)

    def signal(self, planes: Tensor, like: Tensor) -> Tensor:
        return self._geometry.fields.as_given(planes)

    def values(self, x: Tensor) -> Tensor:
        return self._geometry.fields.of(x)

    def bounded(self, x: Tensor) -> Tensor:
        fields = self._geometry.fields
        ends = fields.lowest, fields.high
        low, high = (fields.arranged(fields.signal(end[None])) for end in ends)
        # Rounding must not put a bound of 0, or a fixed entry's own value, outside.
        rounding = _ROUNDING * torch.finfo(low.dtype).eps
        is_zero = (fields.warp == PLAIN) & (low.abs() <= rounding * fields.offset.abs())
        low = (low - rounding * low.abs()).masked_fill(is_zero, 0)
        high = high + rounding * high.abs()
        high = high.maximum(low)
        return fields.as_given(fields.arranged(x).clamp(low, high))

    def predictors(self, x: Tensor, readings: Readings) -> Predictors:
        problem, fields = pose(readings, self._geometry), self._geometry.fields
        curvature, values = self._geometry.curvature(problem), fields.of(x)
        whitening = self._geometry.whitening
        spread = posterior_variance(whitening, curvature).clamp(min=_TINY).sqrt()
        misfit, gradient = self._geometry.misfit_and_gradient(problem, whitening.of(values))
        step = curvature.metric.solve(-nan_to_zero(gradient), curvature.factor, misfit.new_ones(()))
        # The noise and the gaps act through the spread alone, which holds beyond the training's.
        chi2 = 2 * misfit / readings_in(problem.physics, problem.y).clamp(min=1)
        features = [] if problem.side.features is None else [problem.side.features]
        numbers = _joined([chi2.clamp(min=_TINY).log() / 2, *features])
        slope = fields.pull_back(values, fields.as_given(torch.ones_like(values)))
        maps = (part.cpu() for part in (slope, spread.log(), whitening.change(step) / spread))
        level = numbers[:, 0].nan_to_num()
        return Predictors(self.planes(x).cpu(), values.cpu(), numbers, level, *maps)
