"""What a model has measured of its problem: coordinates, a metric and the noise."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import nan_to_zero, seeded_noise
from paladmm.base._errors import InputError
from paladmm.physics._base import Physics
from paladmm.physics._conditioned import conditions_in
from paladmm.physics._weighted import misfit_and_gradient, probe, weighted, weights_of
from paladmm.priors._base import SideInformation
from paladmm.solvers.posing._problem import Problem, Scale
from paladmm.solvers.posing._readings import Readings

from ._canvas import Canvas
from ._conditions import Conditions
from ._coordinates import Fields, Whitening
from ._metric import Metric, SampleMetrics, measure_metric
from ._noise import Gaps, Noise, NoiseResponse
from ._plan import Round
from ._start import LearnedStart

_PROBES = 512
_REMEMBERED = 3  # metrics, from one call to the next
_AT_ONCE = 32  # eigenvectors, as fields


@dataclass
class Curvature:
    """Each sample's metric, its `factor` on that, and the maps for its learned prior."""

    metric: SampleMetrics
    factor: Tensor
    maps: Tensor  # one row stands for all samples

    def subset(self, samples: Tensor | slice) -> "Curvature":
        rows = torch.arange(len(self.factor), device=self.factor.device)[samples].tolist()
        metric = SampleMetrics([self.metric.metrics[row] for row in rows])
        maps = self.maps if len(self.maps) == 1 else self.maps[samples]
        return Curvature(metric, self.factor[samples], maps)


class Geometry(torch.nn.Module, Scale):
    """The scale of a model in a metric. Unless it `is_learned`, its prior is the Gaussian alone."""

    knows_noise = True
    measures_metric = True  # by probing the physics; a geometry may compute its own instead
    offers_newton = False  # whether a round can start with an exact Gauss-Newton step
    weighs_each_reading = True  # by a σ of its own, so that one can be judged or set aside
    has_usual_traits = True  # whether an estimate unlike the training ones is cause for a warning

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
        self.canvas, self.conditions, self.learned_start = Canvas(), Conditions(), LearnedStart()
        self.damping = 0.0  # the least at the first step, over the metric's largest eigenvalue
        self.smoothing, self.time_axis = list[float](), -1  # the widths of the first stages
        self.smoothed_metrics: Any = torch.nn.ModuleList()  # one for each
        self.group_metrics: Any = torch.nn.ModuleList()  # for the conditions' groups
        self.evaluate: Any = misfit_and_gradient  # a training may share this out among processes
        self._metrics: dict[Any, tuple[Metric, Tensor]] = {}  # by their gaps, with their maps
        self._folded: tuple[Tensor, ...] = ()  # M's eigenvectors, then `folded_vectors`

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        self._metrics, self._folded = {}, ()
        while f"{prefix}group_metrics.{len(self.group_metrics)}.values" in state:
            self.group_metrics.append(Metric().to(self.metric.values))
        super()._load_from_state_dict(state, prefix, *others)

    def weigh(self, readings: Readings) -> tuple[Physics, Tensor]:
        """Returns the physics and y over σ, which is the training's unless it is given."""
        (physics, y), sigma = readings.arrangement.before_sigma(readings.y), readings.sigma
        if self.noise.sigma.ndim > 1 and self.noise.sigma.shape[1:] != y.shape[1:]:
            raise InputError(
                f"y has samples of shape {tuple(y.shape[1:])}, "
                f"but the model takes {tuple(self.noise.sigma.shape[1:])}"
            )
        sigma = self.noise.of(physics, y) if sigma is None else sigma
        # A complex reading's σ is shared by its two parts.
        return weighted(physics, y - self.noise.mean_in(y), sigma / (1 + y.is_complex()) ** 0.5)

    def start(self, readings: Readings) -> Tensor:
        """Returns the physics' own initial estimate, the learned one, or else the prior mean."""
        if (x0 := readings.physics.initial_estimate(y := nan_to_zero(readings.y))) is not y:
            return x0
        fields = self.whitening.mean.expand(len(y), *self.whitening.mean.shape)
        if self.learned_start.known.numel():
            fields = fields + self.learned_start.change(y, self.time_axis).view(fields.shape)
        return self.fields.signal(self.fields.bounded(fields))

    def side_information(self, readings: Readings) -> SideInformation:
        conditions = conditions_in(readings.physics)
        if conditions is None or not self.conditions.axes.numel():
            return SideInformation()
        features = self.conditions.features(conditions)
        return SideInformation(features=features.expand(len(readings.y), -1))

    def estimate(self, w: Tensor) -> Tensor:
        """Returns the signal, in the user's units, that has the white coordinates w."""
        return self.fields.estimate(self.whitening.fields(w))

    def misfit_and_gradient(self, problem: Problem, w: Tensor) -> tuple[Tensor, Tensor]:
        """Returns both in white coordinates. The physics sees nothing beyond the bounds."""
        fields = self.whitening.fields(w)
        bounded = self.fields.bounded(fields.nan_to_num())
        x = self.fields.signal(bounded)
        misfit, gradient = self.evaluate(problem.physics, x, problem.y)
        pulled = self.fields.pull_back(bounded, gradient)
        return misfit, self.whitening.pull_back(pulled.where(bounded == fields, 0))

    def curvature(self, problem: Problem) -> Curvature:
        """Returns the measured metric, adapted to the noise and the gaps of a batch."""
        posed, readings = problem.physics, problem.readings
        usual = posed if readings.sigma is None else self.weigh(readings._replace(sigma=None))[0]
        factor = self.loudness.factor(problem.weights, weights_of(usual, problem.y))
        gaps = readings.y.isnan()
        lacks_a_sensor = bool(readings.arrangement.absent)
        are_new = (self.gaps.are_new(gaps) | lacks_a_sensor).tolist()
        if self.training and not (gaps == gaps[:1]).all():  # each step would measure anew
            are_new = [False] * len(gaps)
        known, mean = dict(self._metrics), self.whitening.mean
        found = []
        for row, own in enumerate(self._usual_metrics(readings)):
            sample = readings.subset(slice(row, row + 1)) if are_new[row] else None
            key = own if sample is None else _setting_of(sample), mean.device, mean.dtype
            if key not in known:
                metric = own if sample is None else self._metric_without(sample)
                known[key] = metric, self.maps_for(metric)
            found.append(known[key])
        self._metrics = dict(list(known.items())[-_REMEMBERED:])
        metrics, maps = map(list, zip(*found, strict=True))
        return Curvature(
            SampleMetrics(metrics), factor, maps[0] if len(set(metrics)) == 1 else torch.cat(maps)
        )

    def _usual_metrics(self, readings: Readings) -> list[Metric]:
        """Returns each sample's metric if no reading is missing: that of the nearest conditions."""
        if not self.group_metrics or (conditions := conditions_in(readings.physics)) is None:
            return [self.metric] * len(readings.y)
        groups = self.conditions.groups(conditions).expand(len(readings.y))
        return [self.group_metrics[group] for group in groups.tolist()]

    def _metric_without(self, sample: Readings) -> Metric:
        """Returns the metric of the readings that are left, measured at draws from the Gaussian.

        The usual M would hold x still wherever only a missing reading had told of it.
        """
        mean, probes = self.whitening.mean, []
        count = max(1, min(32, 2**16 // mean.numel()))
        physics, given, _ = sample.subset(torch.zeros(count, dtype=torch.int64))
        for seed in range(min(_PROBES, 2**25 // mean.numel(), 4 * mean.numel()) // count + 1):
            white = seeded_noise(mean.new_empty(count, mean.numel()), 2 * seed)
            fields = self.fields.bounded(self.whitening.fields(white))
            y = physics(x := self.fields.signal(fields)).masked_fill(given.isnan(), torch.nan)
            posed: Any = self.weigh(Readings(physics, y))[0]
            slopes = self.fields.pull_back(fields, probe(posed, x, 2 * seed + 1))
            factor = self.loudness.factor(posed.weights, posed.weights)
            probes.append(self.whitening.pull_back(slopes.nan_to_num(0, 0, 0)) / factor.sqrt())
        return measure_metric(torch.cat(probes))

    def folded_vectors(self) -> tuple[Tensor, ...]:
        """Returns T⁻¹V and TV, for the usual metric's eigenvectors V and the whitening's T."""
        vectors = self.metric.vectors
        if not self._folded or self._folded[0] is not vectors:
            with torch.inference_mode(False):
                folded = (self.whitening.stretched(vectors.T, power).T for power in (-1, 1))
                self._folded = vectors, *folded
        return self._folded[1:]

    def maps_for(self, metric: Metric) -> Tensor:
        """Returns the prior mean, and the variance that M's eigenvectors take off each entry."""
        with torch.inference_mode(False):
            explained = torch.zeros_like(self.whitening.mean)
            rows = (metric.vectors * (metric.values / (1 + metric.values)).sqrt()).T
            for part in rows.split(_AT_ONCE) if len(rows) else ():
                explained = explained + self.whitening.change(part).square().sum(0)
            maps = self.canvas.draw(torch.stack([self.whitening.mean, explained]))
            return maps.flatten(0, 1)[None]


def with_parts(geometry: Geometry, **parts: Any) -> Geometry:
    """Returns a copy that has these attributes, and shares all the others."""
    other = copy.copy(geometry)
    other._modules = dict(geometry._modules)
    for name, part in parts.items():
        setattr(other, name, part)
    return other


def _setting_of(sample: Readings) -> bytes:
    """Returns all that a sample's own metric depends on."""
    parts = (sample.y.isnan(), conditions_in(sample.physics))
    return b"".join(part.cpu().numpy().tobytes() for part in parts if part is not None)
