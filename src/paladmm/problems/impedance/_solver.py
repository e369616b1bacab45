"""The solver in a metric, for a physics whose whole Jacobian costs little."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import per_sample, squared_norm
from paladmm.physics._base import Physics
from paladmm.solvers._iteration import parameters_for
from paladmm.solvers.metric._coordinates import Fields
from paladmm.solvers.metric._geometry import Curvature, Geometry
from paladmm.solvers.metric._metric import SampleMetrics, exact_metric
from paladmm.solvers.metric._plan import Round
from paladmm.solvers.metric._rounds import Anchor, MetricSolver
from paladmm.solvers.posing._problem import Problem
from paladmm.solvers.posing._readings import Readings

from ._physics import Impedance
from ._readings import noise_floor
from ._whitened import Whitened

_REACHED = 0.98  # of a bound, by a value that counts as decided
_LEAST = 0.0075  # deviation, over the range between the bounds
_TOGETHER = 25.0  # entries that tend to be wrong together


@dataclass
class _TankCurvature(Curvature):
    jacobian: Tensor  # at the start, in white coordinates


class TankGeometry(Geometry):
    """The geometry of a tank, which whitens its own readings. Its metric is JᵀJ at the start."""

    measures_metric = weighs_each_reading = has_usual_traits = False
    offers_newton = True

    def weigh(self, readings: Readings) -> tuple[Physics, Tensor]:
        """Whitens the readings. A given σ replaces the tank's `noise`; a batch has its largest."""
        tank, y, sigma = readings
        if sigma is None or not isinstance(tank, Impedance):
            return tank.for_solver(y)
        y = y.where(sigma.isfinite(), torch.nan)
        largest = sigma.where(~y.isnan(), 0).amax(0).cpu().double()
        noise = (largest / noise_floor(tank._empty_tank[1])).numpy()
        return tank._whitened(y, np.where(noise > 0, noise, tank._noise))

    def curvature(self, problem: Problem) -> Curvature:
        assert isinstance(problem.physics, Whitened)
        start = self.fields.of(problem.x0[:1])
        rows = self.fields.pull_back(start, problem.physics.jacobian().to(problem.x0))
        metric = exact_metric(jacobian := self.whitening.pull_back(rows))
        factor = torch.ones_like(problem.y[:, :1])
        return _TankCurvature(
            SampleMetrics([metric] * len(factor)), factor, self.maps_for(metric), jacobian
        )


class TankSolver(MetricSolver):
    """Takes full steps with the start's Jacobian; with `newton`, later rounds use their own."""

    solves_per_step = 1  # there is no adjoint solve
    is_cautious = False
    first_stage = "Gauss-Newton"

    def evaluate(self, problem: Problem, curvature: Curvature, w: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the misfit, and the chord method's gradient, whose curvature is exactly M."""
        assert isinstance(curvature, _TankCurvature)
        fields, values = self.geometry.fields, self.geometry.whitening.fields(w)
        residual = problem.physics(fields.signal(fields.bounded(values.nan_to_num()))) - problem.y
        return squared_norm(residual) / 2, residual @ curvature.jacobian

    def solving_iterates(
        self, problem: Problem, curvature: Curvature, part: Round, start: Anchor
    ) -> Iterator[Tensor]:
        if not (self.geometry.newton and part.solving.start):
            yield from super().solving_iterates(problem, curvature, part, start)
            return
        precision = parameters_for(self.schedule, start.w, problem.side)[part.solving[0]].lam
        values = self.geometry.whitening.fields(start.w)
        for _ in part.solving:
            values = _newton_step(problem, self.geometry.fields, values, precision)
            yield self.geometry.whitening.of(values)


def _variance(fields: Fields, values: Tensor) -> Tensor:
    """Returns the variance of an entry that has this mean, and is either 0 or at a bound.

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


def _newton_step(problem: Problem, fields: Fields, values: Tensor, precision: Tensor) -> Tensor:
    """Returns the x-update with M = JᵀJ at `values`, and with ρ = precision / `_variance`."""
    assert isinstance(physics := problem.physics, Whitened)
    values = fields.bounded(values.nan_to_num())
    x = fields.signal(values)
    slope = fields.pull_back(values, torch.ones_like(x))
    variance = _variance(fields, values) / per_sample(precision, values)
    change = physics.posterior_step(x, problem.y, fields.as_given(variance * slope.square()))
    return values + fields.arranged(change) / slope
