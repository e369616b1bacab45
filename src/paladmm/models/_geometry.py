"""What a model has measured of its problem: coordinates, a metric and the noise."""

import math
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import norm, per_sample, seeded_noise
from paladmm.base._errors import InputError
from paladmm.base._measured import Measured
from paladmm.physics._base import Linearised, Physics
from paladmm.physics._joined import Joined
from paladmm.physics._weighted import probe, weighted
from paladmm.priors._base import Prior
from paladmm.solvers._coordinates import Fields, Whitening
from paladmm.solvers._metric import Metric, exact_metric, measure_metric
from paladmm.solvers._rounds import Round, Rounds, gaussian_only
from paladmm.solvers._schedule import Schedule
from paladmm.solvers._unroll import Problem

_PROBES = 512
_RARE = 1e-3  # of the training samples
_ALIKE = 0.05  # a spread of log weights, too small to tell anything
_AT_ONCE = 32  # eigenvectors, as fields
_QUIETEST = 1e-6  # σ, over a measurement's RMS: float32 resolves no less


class Noise(Measured):
    """σ for each reading, with the physics' mean error; or else the SNR that gives each σ."""

    names = ("sigma", "bias", "snr_db")
    sigma: Tensor
    bias: Tensor  # a last axis holds its real and imaginary parts
    snr_db: Tensor

    def unbiased(self, y: Tensor) -> Tensor:
        if not self.bias.numel():
            return y
        return y - (torch.view_as_complex(self.bias) if y.is_complex() else self.bias[..., 0])

    def of(self, physics: Physics, y: Tensor) -> Tensor:
        """σ, shaped to broadcast against y."""
        if self.sigma.numel():
            return self.sigma
        if isinstance(physics, Joined):
            sigma = physics.noise_std(y, self.snr_db.clamp(max=-20 * math.log10(_QUIETEST)))
            return sigma.where(sigma > 0, 1)
        present = (~y.isnan()).flatten(1).sum(1).clamp(min=1)
        # As if the missing readings were of the others' size.
        size = norm(y.nan_to_num()) / present.to(y.real.dtype).sqrt()
        filled = y.where(~y.isnan(), per_sample(size, y).to(y.dtype))
        sigma = physics.noise_std(filled, self.snr_db.expand(len(y))).maximum(_QUIETEST * size)
        return per_sample(sigma.where(sigma > 0, 1), y)


class Gaps(Measured):
    """For each reading, the share of the training samples that lacked it. Empty if none did."""

    names = ("shares",)
    shares: Tensor


class Loudness(Measured):
    """How a sample's curvature follows its weights. M is that of a sample with the `usual` ones.

    `usual` is each reading's mean log weight. `power` is 1 where only the noise differs among the
    samples, and 0 where a weak measurement is also a less sensitive one.
    """

    names = ("usual", "power")
    usual: Tensor
    power: Tensor

    def level(self, weights: Tensor) -> Tensor:
        excess = (weights.log() - self.usual).where(weights > 0, torch.nan)
        return excess.flatten(1).nanmean(1, True).nan_to_num(0, 0, 0)

    def learn(self, weights: Tensor, probes: Tensor) -> Tensor:
        """Gives the probes as they would be at the usual weights."""
        self.usual = weights.log().where(weights > 0, torch.nan).nanmean(0)
        level, size = self.level(weights), norm(probes)[:, None].clamp(min=1e-30).log()
        slope = (level * (size - size.mean())).mean() / (level.square().mean() + _ALIKE**2)
        self.power = slope.clamp(0, 1)
        return probes / (self.power * level).exp()

    def factor(self, weights: Tensor, expected: Tensor) -> Tensor:
        """On M, for samples that have these weights where the model would expect those."""
        level = self.level(weights) - (1 - self.power) * self.level(expected)
        return (2 * level).exp()


class Geometry(torch.nn.Module):
    """Unless it `is_learned`, all gradients go to the Gaussian prior, and the learned one rests."""

    def __init__(
        self,
        plan: list[Round],
        fields: Fields | None = None,
        whitening: Whitening | None = None,
        metric: Metric | None = None,
        noise: Noise | None = None,
    ) -> None:
        super().__init__()
        self.plan, self.is_learned, self.newton = plan, True, False
        self.fields, self.whitening = fields or Fields(), whitening or Whitening()
        self.metric, self.noise = metric or Metric(), noise or Noise()
        self.gaps, self.loudness = Gaps(), Loudness()
        self._guide: Tensor | None = None
        self._partial: dict[Any, tuple[Metric, Tensor]] = {}

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._guide, self._partial = None, {}
        super()._load_from_state_dict(*arguments)

    def weigh(self, physics: Physics, y: Tensor, sigma: Tensor | None) -> tuple[Physics, Tensor]:
        """The problem in units of its noise."""
        posed, y = (physics, y) if isinstance(physics, Joined) else physics.for_solver(y)
        if isinstance(posed, Linearised):
            return posed, y
        if self.noise.sigma.ndim > 1 and self.noise.sigma.shape[1:] != y.shape[1:]:
            raise InputError(
                f"y has samples of shape {tuple(y.shape[1:])}, "
                f"but the model takes {tuple(self.noise.sigma.shape[1:])}"
            )
        sigma = self.noise.of(posed, y) if sigma is None else sigma
        # A complex reading's σ is shared by its two parts.
        return weighted(posed, self.noise.unbiased(y), sigma / (1 + y.is_complex()) ** 0.5)

    def pose(
        self, physics: Physics, prior: Prior, schedule: Schedule, y: Tensor, sigma: Tensor | None
    ) -> Problem:
        filled, (posed, weighed) = y.nan_to_num(), self.weigh(physics, y, sigma)
        mean = self.fields.bounded(self.whitening.mean[None])
        if (x0 := physics.initial_estimate(filled)) is filled:
            x0 = self.fields.signal(mean)
            x0 = x0.expand(len(y), *x0.shape[1:]).clone()
        if isinstance(posed, Linearised):
            start = self.fields.of(x0[:1])
            rows = self.fields.pull_back(start, posed.jacobian().to(x0))
            metric = exact_metric(jacobian := self.whitening.pull_back(rows))
            guide, factor = self._guide_for(metric), torch.ones_like(weighed[:, :1])
        else:
            expected: Any = posed if sigma is None else self.weigh(physics, y, None)[0]
            factor = self.loudness.factor(posed.weights, expected.weights)  # type: ignore[arg-type]
            metric, jacobian = self.metric, None
            if self._guide is None or (self._guide.device, self._guide.dtype) != (
                y.device,
                mean.dtype,
            ):
                self._guide = self._guide_for(metric)
            guide = self._guide
            if self._has_new_gaps(physics, gaps := y.isnan()):
                metric, guide = self._without(gaps[0], posed, factor[0])
        # A prior that has always had a sensor's help can do worse than the mean without it.
        lacks_one = isinstance(physics, Joined) and bool(physics.absent) and not self.training
        plan = self.plan if self.is_learned and not lacks_one else gaussian_only(self.plan)
        rounds = Rounds(
            self.fields, self.whitening, metric, guide, plan, jacobian, factor, self.newton
        )
        return Problem(posed, prior, schedule, weighed, x0, rounds=rounds)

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
            self._partial = {key: (metric, self._guide_for(metric))}
        return self._partial[key]

    def _guide_for(self, metric: Metric) -> Tensor:
        """The mean field, and the variance that the eigenvectors of M take off each entry."""
        with torch.inference_mode(False):
            explained = torch.zeros_like(self.whitening.mean)
            rows = (metric.vectors * (metric.values / (1 + metric.values)).sqrt()).T
            for part in rows.split(_AT_ONCE) if len(rows) else ():
                explained = explained + self.whitening.change(part).square().sum(0)
            return torch.cat([self.whitening.mean, explained])[None]
