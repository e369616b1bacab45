"""What a model has measured of its readings: their noise, their gaps, and how M follows them."""

import torch
from torch import Tensor

from paladmm.base._batches import norm
from paladmm.base._measured import Measured
from paladmm.physics._base import Physics
from paladmm.physics.sensors._joined import arrangement_of

_RARE, _FEW = 1e-3, 2  # a share of the training samples; a number of readings
_ALIKE = 0.05  # a spread of log weights, too small to tell anything
_QUIETEST = {torch.float32: 1e-6, torch.float64: 1e-14}  # σ that is resolved, over a reading's RMS


class Noise(Measured):
    """σ for each reading, with the physics' mean error; or else the SNR that gives each σ."""

    names = ("sigma", "bias", "snr_db")
    sigma: Tensor
    bias: Tensor  # a last axis holds its real and imaginary parts
    snr_db: Tensor

    def mean_in(self, y: Tensor) -> Tensor | float:
        if not self.bias.numel():
            return 0.0
        return torch.view_as_complex(self.bias) if y.is_complex() else self.bias[..., 0]

    def of(self, physics: Physics, y: Tensor) -> Tensor:
        """Returns σ, shaped to broadcast against y."""
        if self.sigma.numel():
            return self.sigma
        sigma = arrangement_of(physics).noise_at(y, self.snr_db, _QUIETEST.get(y.real.dtype, 1e-3))
        return sigma.where(sigma > 0, 1)


class Gaps(Measured):
    """For each reading, the share of the training samples that lacked it. Empty if none did."""

    names = ("shares",)
    shares: Tensor

    def are_new(self, gaps: Tensor) -> Tensor:
        """Returns which samples lack readings that the training samples had.

        If training had scattered gaps, a few more that it happened not to have are nothing new.
        """
        shares = self.shares if self.shares.numel() else self.shares.new_zeros(())
        scattered = (shares * (1 - shares)).sum()  # about so many in each sample
        return (gaps & (shares < _RARE)).flatten(1).sum(1) > scattered + _FEW * (scattered > 0)


class NoiseResponse(Measured):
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

    def learn(self, weights: Tensor, probes: Tensor) -> None:
        """Measures `usual` and `power`."""
        self.usual = weights.log().where(weights > 0, torch.nan).nanmean(0)
        level, size = self.level(weights), norm(probes)[:, None].clamp(min=1e-30).log()
        slope = (level * (size - size.mean())).mean() / (level.square().mean() + _ALIKE**2)
        self.power = slope.clamp(0, 1)

    def at_usual_noise(self, weights: Tensor, probes: Tensor) -> Tensor:
        return probes / (self.power * self.level(weights)).exp()

    def factor(self, weights: Tensor, expected: Tensor) -> Tensor:
        """Returns the factor on M for samples with these weights, where those were expected."""
        level = self.level(weights) - (1 - self.power) * self.level(expected)
        return (2 * level).exp()
