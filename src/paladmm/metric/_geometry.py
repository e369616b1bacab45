"""What a model has measured of its problem: coordinates, a metric and the noise."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import seeded_noise
from paladmm.base._errors import InputError
from paladmm.physics._base import Physics
from paladmm.physics._joined import Joined
from paladmm.physics._weighted import Weighted, misfit_and_gradient, probe, weighted
from paladmm.posing._problem import Problem, Scale
from paladmm.posing._readings import Readings

from ._coordinates import Fields, Whitening
from ._metric import Metric, measure_metric
from ._noise import Gaps, Noise, NoiseResponse
from ._plan import Round

_PROBES = 512
_RARE = 1e-3  # of the training samples
_AT_ONCE = 32  # eigenvectors, as fields


@dataclass(frozen=True)
class Curvature:
    """The metric of one batch, each sample's `factor` on it, and the maps for its learned prior."""

    metric: Metric
    factor: Tensor
    maps: Tensor


class Geometry(torch.nn.Module, Scale):
    """The scale of a model in a metric. Unless it `is_learned`, its prior is the Gaussian alone."""

    knows_noise = True
    has_jacobian = False  # whether the physics gives its own, so that no metric need be measured

    def __init__(
        self,
        plan: list[Round],
        fields: Fields | None = None,
        whitening: Whitening | None = None,
        noise: Noise | None = None,
    ) -> None:
        super().__init__()
        self.plan, self.is_learned, self.newton = plan, True, False
        self.fields, self.whitening = fields or Fields(), whitening or Whitening()
        self.metric, self.noise, self.gaps = Metric(), noise or Noise(), Gaps()
        self.loudness = NoiseResponse()  # checkpoints hold it under this name
        self._maps: Tensor | None = None
        self._partial: dict[Any, tuple[Metric, Tensor]] = {}

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._maps, self._partial = None, {}
        super()._load_from_state_dict(*arguments)

    def weigh(self, readings: Readings) -> tuple[Physics, Tensor]:
        """Returns the physics and y over σ, which is the training's unless it is given."""
        physics, y, sigma = readings
        physics, y = (physics, y) if isinstance(physics, Joined) else physics.for_solver(y)
        if self.noise.sigma.ndim > 1 and self.noise.sigma.shape[1:] != y.shape[1:]:
            raise InputError(
                f"y has samples of shape {tuple(y.shape[1:])}, "
                f"but the model takes {tuple(self.noise.sigma.shape[1:])}"
            )
        sigma = self.noise.of(physics, y) if sigma is None else sigma
        # A complex reading's σ is shared by its two parts.
        return weighted(physics, self.noise.unbiased(y), sigma / (1 + y.is_complex()) ** 0.5)

    def start(self, readings: Readings) -> Tensor:
        """Returns the physics' own initial estimate, or else the prior mean."""
        if (x0 := readings.physics.initial_estimate(y := readings.y.nan_to_num())) is not y:
            return x0
        mean = self.fields.signal(self.fields.bounded(self.whitening.mean[None]))
        return mean.expand(len(y), *mean.shape[1:]).clone()

    def estimate(self, w: Tensor) -> Tensor:
        """Returns the signal, in the user's units, that has the white coordinates w."""
        return self.fields.estimate(self.whitening.fields(w))

    def misfit_and_gradient(self, problem: Problem, w: Tensor) -> tuple[Tensor, Tensor]:
        """Returns both in white coordinates. The physics sees nothing beyond the bounds."""
        fields = self.whitening.fields(w)
        bounded = self.fields.bounded(fields.nan_to_num())
        x = self.fields.signal(bounded)
        misfit, gradient = misfit_and_gradient(problem.physics, x, problem.y)
        pulled = self.fields.pull_back(bounded, gradient)
        return misfit, self.whitening.pull_back(pulled.where(bounded == fields, 0))

    def curvature(self, problem: Problem) -> Curvature:
        """Returns the measured metric, adapted to the noise and the gaps of a batch."""
        posed, readings, mean = problem.physics, problem.readings, self.whitening.mean
        usual = posed if readings.sigma is None else self.weigh(readings._replace(sigma=None))[0]
        assert isinstance(posed, Weighted) and isinstance(usual, Weighted)
        factor = self.loudness.factor(posed.weights, usual.weights)
        if self._maps is None or (self._maps.device, self._maps.dtype) != (mean.device, mean.dtype):
            self._maps = self.maps_for(self.metric)
        if self._has_new_gaps(readings.physics, gaps := readings.y.isnan()):
            metric, maps = self._without(gaps[0], posed, factor[0])
            return Curvature(metric, factor, maps)
        return Curvature(self.metric, factor, self._maps)

    def _has_new_gaps(self, physics: Physics, gaps: Tensor) -> bool:
        """Whether all samples lack the same readings, and training did not prepare for that.

        Secants make up for a few scattered gaps, but M would hold x where a dead channel left it.
        """
        usual = self.gaps.shares if self.gaps.shares.numel() else gaps.new_zeros(())
        if not gaps.any() or not (gaps == gaps[:1]).all():
            return False
        is_absent = isinstance(physics, Joined) and bool(physics.absent)
        return is_absent or bool((gaps[0] & (usual < _RARE)).any())

    def _without(self, gaps: Tensor, posed: Any, factor: Tensor) -> tuple[Metric, Tensor]:
        """The metric of the readings that are left, measured at draws from the Gaussian."""
        mean = self.whitening.mean
        if (key := (gaps.cpu().numpy().tobytes(), mean.device, mean.dtype)) not in self._partial:
            count, probes = max(1, min(32, 2**16 // mean.numel())), []
            physics = posed.select([0] * count)
            for seed in range(min(_PROBES, 2**25 // mean.numel(), 4 * mean.numel()) // count + 1):
                white = seeded_noise(mean.new_empty(count, mean.numel()), 2 * seed)
                fields = self.fields.bounded(self.whitening.fields(white))
                slopes = probe(physics, self.fields.signal(fields), 2 * seed + 1)
                slopes = self.fields.pull_back(fields, slopes)
                probes.append(self.whitening.pull_back(slopes.nan_to_num(0, 0, 0)))
            metric = measure_metric(torch.cat(probes) / factor.sqrt())
            self._partial = {key: (metric, self.maps_for(metric))}
        return self._partial[key]

    def maps_for(self, metric: Metric) -> Tensor:
        """Returns the prior mean, and the variance that M's eigenvectors take off each entry."""
        with torch.inference_mode(False):
            explained = torch.zeros_like(self.whitening.mean)
            rows = (metric.vectors * (metric.values / (1 + metric.values)).sqrt()).T
            for part in rows.split(_AT_ONCE) if len(rows) else ():
                explained = explained + self.whitening.change(part).square().sum(0)
            return torch.cat([self.whitening.mean, explained])[None]
