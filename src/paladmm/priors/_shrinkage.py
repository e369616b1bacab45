"""A learned function of each entry's modulus."""

import torch
from torch import Tensor, nn

from paladmm.base import _limits
from paladmm.base._batches import per_sample
from paladmm.base._errors import require_count, require_number

from ._base import modulus
from ._learned import LearnedPrior


class RadialShrinkage(LearnedPrior):
    """Keeps each entry's phase and maps its modulus r to (r − τ)₊ + δ(r).

    δ is piecewise linear, 0 at r = 0 and constant past `reach`. Each iteration has its own, which
    moves linearly with the noise level. It starts at 0, as soft thresholding.
    """

    tile_halo = 0

    def __init__(self, iterations: int, knots: int = 17, reach: float = 2.0) -> None:
        super().__init__(iterations)
        segments = require_count("knots", knots, 2, _limits.CHANNELS) - 1
        self._spacing = require_number("reach", reach, above=0) / segments
        self.offsets = nn.Parameter(torch.zeros(iterations, segments))
        self.noise_slopes = nn.Parameter(torch.zeros(iterations, segments))

    def forward(self, v: Tensor, tau: Tensor, iteration: int, level: Tensor) -> Tensor:
        radius = modulus(v)
        segments = self.offsets.shape[1]
        position = (radius / self._spacing).clamp(max=segments)[..., None]
        hats = (1 - (position - torch.arange(1, segments + 1, device=v.device)).abs()).relu()
        offset = hats @ self.offsets[iteration]
        offset = offset + per_sample(level, v) * (hats @ self.noise_slopes[iteration])
        return v * (((radius - tau).relu() + offset) / radius)
