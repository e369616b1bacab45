"""A batch in which each picture has its own κ, T and scheme."""

import functools

import torch
from torch import Tensor

from paladmm.physics._base import autograd_derivative
from paladmm.physics._fused import count_steps
from paladmm.physics._per_sample import EachSample
from paladmm.physics._race import faster_of

from . import _noise
from ._physics import central_rate, four_neighbour_rate, setting_features


class VariedDiffusion(EachSample):
    """A diffusion for each picture. On the CPU each has a kernel call; elsewhere all share one."""

    def forward(self, x: Tensor) -> Tensor:
        return self._run(x)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self._run(x, y)

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return self._run(x, y, direction)

    def initial_estimate(self, y: Tensor) -> Tensor:
        return y

    def estimate_noise(self, y: Tensor) -> Tensor | None:
        return _noise.estimate(y)

    def solver_features(self, y: Tensor) -> Tensor:
        settings = y.new_tensor([setting_features(member) for member in self.members])
        return torch.cat([_noise.features(y), settings], 1)

    def _run(self, x: Tensor, *others: Tensor) -> Tensor:
        def together() -> Tensor:
            return autograd_derivative(self._diffuse, x, *others) if others else self._diffuse(x)

        def in_turn() -> Tensor:
            found = self.each(lambda member: member._run, *(part.cpu() for part in (x, *others)))
            return found.to(x.device)

        if x.is_cpu:
            return in_turn()
        if not self.members[0].may_race(x, *others):
            return together()
        return faster_of("PeronaMalik with varied settings", x, together, in_turn)

    @functools.cached_property
    def _table(self) -> list[list[float]]:
        """Returns rows of κ, of whether the scheme is central, and then of each step's length."""
        counts = [count_steps(member.duration, member.step) for member in self.members]
        pairs = list(zip(self.members, counts, strict=True))
        return [
            [member.kappa for member in self.members],
            [member.scheme == "central" for member in self.members],
            *([m.duration / n * (k < n) for m, n in pairs] for k in range(max(counts))),
        ]

    def _diffuse(self, image: Tensor) -> Tensor:
        kappa, central, *steps = image.new_tensor(self._table)[..., None, None, None]
        is_mixed = not all(self._table[1])
        for step in steps:
            rate = central_rate(image, kappa)
            if is_mixed:
                rate = four_neighbour_rate(image, kappa).lerp(rate, central)
            image = image.addcmul(step, rate)
        return image
