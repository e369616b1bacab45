"""The likelihood of `invert`'s kinds of noise, in torch, with priors on what is not stated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from paladmm.base._batches import real_rows
from paladmm.base._errors import InputError
from paladmm.inference.noise._noise_kinds import (
    Kind,
    Predecessors,
    correlated_axes,
    grids_of,
    long_axes,
)
from paladmm.solvers.posing._problem import Problem

Key = tuple[str, str]  # "sigma" or "correlation", and a sensor's name; "" for all of them
Settings = Mapping[Key, Tensor]


def without_priors(sigma: Any) -> tuple[Any, dict[Key, Distribution]]:
    """Returns σ with 1 in place of each prior, and those priors."""
    if isinstance(sigma, Distribution):
        return 1.0, {("sigma", ""): sigma}
    if not isinstance(sigma, Mapping):
        return sigma, {}
    priors = {("sigma", str(k)): v for k, v in sigma.items() if isinstance(v, Distribution)}
    return {k: 1.0 if isinstance(v, Distribution) else v for k, v in sigma.items()}, priors


class Likelihood:
    """Its residuals are rows of the problem's own, which are over any σ that is a number."""

    def __init__(
        self, problem: Problem, kinds: dict[str, Kind], priors: dict[Key, Distribution]
    ) -> None:
        weights = problem.weights_of_parts
        self._weights, self._y = (real_rows(v)[0].cpu().double() for v in (weights, problem.y))
        present = (self._weights > 0).numpy()
        self._sensors = [
            _Sensor(name, kinds[name], grid, np.flatnonzero(present))
            for name, grid in grids_of(problem.readings, present).items()
        ]
        self.priors = dict(priors)
        for sensor in self._sensors:
            sensor.require_fitting(priors.get(("sigma", sensor.name)) or priors.get(("sigma", "")))
            if sensor.kind.correlation is None and sensor.steps:
                self.priors["correlation", sensor.name] = Uniform(torch.zeros(len(sensor.steps)), 1)
        self.is_plain = not self.priors and all(str(own.kind) == "white" for own in self._sensors)

    def __call__(self, residual: Tensor, settings: Settings) -> Tensor:
        """Returns −log likelihood, but for a constant."""
        total = residual.new_zeros(())
        for sensor in self._sensors:
            own, y = residual[sensor.places], self._y[sensor.places]
            if sensor.kind.is_poisson:
                expected = (own + y).where(own + y >= 0, torch.nan)
                total = total + (expected - y * expected.where(y > 0, 1).log()).sum()
            else:
                whitened, log_volume = sensor.whitened(
                    own, self._readings(residual, sensor), settings
                )
                total = total + whitened.square().sum() / 2 + log_volume
        return total

    def whitened(self, change: Tensor, residual: Tensor, settings: Settings) -> Tensor:
        """Returns a change in the residuals over the noise as it is at `residual`."""
        parts = (
            sensor.whitened(change[sensor.places], self._readings(residual, sensor), settings)[0]
            for sensor in self._sensors
        )
        return torch.cat(list(parts))

    def _readings(self, residual: Tensor, sensor: "_Sensor") -> Tensor:
        return (residual + self._y)[sensor.places] / self._weights[sensor.places]


class _Sensor:
    def __init__(self, name: str, kind: Kind, grid: np.ndarray, present: np.ndarray) -> None:
        self.name, self.kind, self._shape = name, kind, grid.shape
        self._is_used = torch.from_numpy(grid >= 0)
        self.places = torch.from_numpy(present[grid[grid >= 0]])
        own = np.where(grid >= 0, grid - grid[grid >= 0].min(), -1)
        open_axes = [(axis, np.nan) for axis in long_axes(grid)]
        axes = open_axes if kind.correlation is None else correlated_axes(kind, grid)
        steps = (Predecessors.along(own, axis, len(self.places)) for axis, _ in axes)
        self.steps = [Predecessors(*map(torch.from_numpy, step)) for step in steps]
        self._correlations = torch.tensor([value for _, value in axes], dtype=torch.float64)
        self._lower = None
        if kind.matrix is not None:
            used = np.flatnonzero(grid >= 0)
            self._lower = torch.from_numpy(np.linalg.cholesky(kind.matrix[np.ix_(used, used)]))

    def require_fitting(self, prior: Distribution | None) -> None:
        if prior is None:
            return
        try:
            is_positive = bool((prior.sample([256]) > 0).all())
            prior.sample().expand(self._shape[:-1])
        except RuntimeError:
            shapes = f"{tuple(prior.sample().shape)}, which does not fit y's {self._shape[:-1]}"
            raise InputError(f"the prior of sigma has shape {shapes}") from None
        if not is_positive:
            raise InputError("the prior of sigma must be of positive numbers, as LogNormal is")

    def whitened(
        self, values: Tensor, readings: Tensor, settings: Settings
    ) -> tuple[Tensor, Tensor]:
        """Returns W · values, and −log det W."""
        deviations = torch.ones_like(values)
        if (sigma := settings.get(("sigma", self.name), settings.get(("sigma", "")))) is not None:
            deviations = sigma[..., None].expand(self._shape)[self._is_used]
        if self.kind.power:
            parts = readings.reshape(-1, self._shape[-1])
            sizes = parts.norm(dim=1, keepdim=True).expand(parts.shape).flatten()
            deviations = deviations * self.kind.growth(sizes)
        values, log_volume = values / deviations, deviations.log().sum()
        if self._lower is not None:
            values = torch.linalg.solve_triangular(self._lower, values[:, None], upper=False)[:, 0]
        correlations = settings.get(("correlation", self.name), self._correlations)
        for step, correlation in zip(self.steps, correlations, strict=True):
            column, gains = step.decorrelated(values[:, None], correlation)
            values, log_volume = column[:, 0], log_volume - gains.log().sum()
        return values, log_volume
